final class Simulator {
  private static int callCount = 0;

  static Answer evaluate(double[] x) throws Exception {
    while (new java.io.File("hold").exists()) {
      Thread.sleep(10);
    }
    if (x[0] < 0) {
      throw new ArithmeticException("mesh collapsed " + "\u00e9".repeat(20000));
    }
    if (x[0] >= 70) {
      var licence = new java.io.File("licence");
      if (!licence.exists()) {
        throw new IllegalStateException("licence expired");
      }
      if (++callCount == 5) {
        licence.delete();
      }
      return new Answer(x[0]);
    }
    if (x[0] >= 60) {
      double sum = java.util.Arrays.stream(Variables.get(x, "t")).sum();
      return new Answer(Variables.get(x, "a")[0] + 10 * sum).withStandardError(0.25);
    }
    if (x[0] >= 50) {
      throw new IllegalStateException("child saw " + System.getenv("AEGA_TOKEN"));
    }
    if (x[0] >= 40) {
      return Answer.ofOutputs(java.util.Map.of("modes", new double[] {1, Double.NaN}));
    }
    if (x[0] >= 30) {
      return Answer.ofResiduals(Double.NaN, Double.NaN);
    }
    if (x[0] >= 20) {
      return Answer.ofResiduals(x[0] - 21, 1);
    }
    if (x[0] >= 10) {
      return Answer.ofOutputs(java.util.Map.of("area", x[0] / 2, "modes", new double[] {x[0], 2 * x[0]}));
    }
    return new Answer(x[0] / 3, x[0] - 1, -x[0]);
  }
}
