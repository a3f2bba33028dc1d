#pragma once

#include <cmath>
#include <map>
#include <string>
#include <vector>

// A fit gives residuals in place of the value, and a study with formulas needs only outputs.
struct Answer {
  double value = NAN;
  std::vector<double> constraints = {};  // Feasible means that every one is at most 0.
  std::vector<double> residuals = {};
  std::map<std::string, double> outputs = {};
  std::map<std::string, std::vector<double>> vector_outputs = {};
  double standard_error = NAN;  // The standard deviation of `value`, if it is known.
};

// `x` holds the study's variables in order; a choice is its index. Throw to report a failed evaluation.
Answer Evaluate(const std::vector<double>& x);

// The entries of `x` that belong to the variable `name`: one, or all elements of a vector.
std::vector<double> GetVariable(const std::vector<double>& x, const std::string& name);
