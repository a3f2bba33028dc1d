"""Pentane's MMFF94 energy, with its two backbone torsions set rigidly from the relaxed straight chain."""

from rdkit import Chem
from rdkit.Chem import AllChem, rdMolTransforms


def set_torsions(molecule, first, second):
    molecule = Chem.Mol(molecule)
    rdMolTransforms.SetDihedralDeg(molecule.GetConformer(), 0, 1, 2, 3, first)
    rdMolTransforms.SetDihedralDeg(molecule.GetConformer(), 1, 2, 3, 4, second)
    return molecule


chain = Chem.AddHs(Chem.MolFromSmiles("CCCCC"))
AllChem.EmbedMolecule(chain, randomSeed=1)
chain = set_torsions(chain, 180, 180)
AllChem.MMFFOptimizeMolecule(chain, maxIters=2000)
properties = AllChem.MMFFGetMoleculeProperties(chain)


def evaluate_conformer(first, second):
    """Return the energy in kcal/mol, and the distance between the end carbons in ångström."""
    molecule = set_torsions(chain, first, second)
    return {
        "energy": AllChem.MMFFGetMoleculeForceField(molecule, properties).CalcEnergy(),
        "length": rdMolTransforms.GetBondLength(molecule.GetConformer(), 0, 4),
    }
