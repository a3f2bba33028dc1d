import dataclasses

import numpy as np
import pytest

from aega_core import serialization


def test_an_array_keeps_its_memory_layout():
    rows = np.arange(6.0).reshape(2, 3)
    for array in (rows, np.asfortranarray(rows)):
        restored = serialization.loads(serialization.dumps(array))
        assert restored.tolist() == array.tolist() and restored.strides == array.strides


def test_two_classes_cannot_share_a_name():
    serialization.serializable(dataclasses.make_dataclass("Duplicate", [], module="aega_core.first"))
    rival = dataclasses.make_dataclass("Duplicate", [], module="aega_core.second")
    with pytest.raises(TypeError, match="STORED_NAME"):
        serialization.serializable(rival)
