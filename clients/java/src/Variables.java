import aega.v1.Variable;
import java.util.List;
import java.util.stream.IntStream;

/** Finds a study's variables in a point by name. */
final class Variables {
  private static List<Variable> columns = List.of();

  /** Called once, before the first evaluation. */
  static void initialize(List<Variable> variables) {
    columns = variables;
  }

  /** The entries of {@code x} that belong to the variable {@code name}: one, or all elements of a vector. */
  static double[] get(double[] x, String name) {
    double[] entries = IntStream.range(0, columns.size())
        .filter(i -> columns.get(i).getName().equals(name) || columns.get(i).getVector().equals(name))
        .mapToDouble(i -> x[i])
        .toArray();
    if (entries.length == 0) {
      throw new IllegalArgumentException("the study has no variable " + name);
    }
    return entries;
  }
}
