#include "evaluate.h"

#include <unistd.h>

#include <cstdlib>
#include <stdexcept>
#include <string>

Answer Evaluate(const std::vector<double>& x) {
  while (access("hold", F_OK) == 0) usleep(10000);
  if (x[0] < 0) throw std::runtime_error("mesh collapsed " + std::string(20000, '\xe9'));
  Answer answer;
  if (x[0] >= 70) {
    static int call_count = 0;
    if (access("licence", F_OK) != 0) throw std::runtime_error("licence expired");
    if (++call_count == 5) unlink("licence");
    return {x[0]};
  }
  if (x[0] >= 60) {
    answer.value = GetVariable(x, "a")[0];
    for (double t : GetVariable(x, "t")) answer.value += 10 * t;
    answer.standard_error = 0.25;
    return answer;
  }
  if (x[0] >= 50) {
    const char* token = std::getenv("AEGA_TOKEN");
    throw std::runtime_error(std::string("child saw ") + (token ? token : ""));
  }
  if (x[0] >= 40) {
    answer.vector_outputs["modes"] = {1, NAN};
    return answer;
  }
  if (x[0] >= 30) {
    answer.residuals = {NAN, NAN};
    return answer;
  }
  if (x[0] >= 20) {
    answer.residuals = {x[0] - 21, 1};
    return answer;
  }
  if (x[0] >= 10) {
    answer.outputs["area"] = x[0] / 2;
    answer.vector_outputs["modes"] = {x[0], 2 * x[0]};
    return answer;
  }
  return {x[0] / 3, {x[0] - 1, -x[0]}};
}
