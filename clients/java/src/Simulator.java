final class Simulator {
  /**
   * Your simulator goes here. Throw to report a failed evaluation.
   *
   * @param x the study's variables in order; a choice is its index. See also {@link Variables#get}.
   */
  static Answer evaluate(double[] x) throws Exception {
    return new Answer(Math.pow(x[0] * x[0] + x[1] - 11, 2) + Math.pow(x[0] + x[1] * x[1] - 7, 2));
  }
}
