import java.util.Map;

/**
 * A simulator's result. Feasible means that every constraint is at most 0.
 *
 * @param residuals in a fit, these stand in place of the value
 * @param outputs by name, each a {@code Number} or a {@code double[]}
 * @param standardError the standard deviation of the value, or NaN if it is unknown
 */
record Answer(double value, double[] constraints, double[] residuals, Map<String, ?> outputs, double standardError) {
  Answer(double value, double[] constraints, double[] residuals, Map<String, ?> outputs) {
    this(value, constraints, residuals, outputs, Double.NaN);
  }

  Answer(double value, double... constraints) {
    this(value, constraints, new double[0], Map.of());
  }

  /** This answer, with the standard deviation of its value. */
  Answer withStandardError(double error) {
    return new Answer(value, constraints, residuals, outputs, error);
  }

  /** The result of a fit. */
  static Answer ofResiduals(double... residuals) {
    return new Answer(Double.NaN, new double[0], residuals, Map.of());
  }

  /** All that a study with formulas needs. */
  static Answer ofOutputs(Map<String, ?> outputs) {
    return new Answer(Double.NaN, new double[0], new double[0], outputs);
  }
}
