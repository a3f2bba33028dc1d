// Evaluates a study's points one at a time, until it is finished.
#include <unistd.h>

#include <cmath>
#include <future>
#include <random>

#include "connection.h"
#include "evaluate.h"

namespace {

using namespace aega::v1;

constexpr size_t kMaxReasonLength = 4000;

Settings study_settings;  // Set once, before the first evaluation.

std::string GetWorkerName() {
  char host[128] = {};
  gethostname(host, sizeof host - 1);
  return std::string("cpp@") + host + ":" + std::to_string(getpid());
}

std::string CreateRequestId() {
  static std::random_device random;
  return std::to_string(random()) + "-" + std::to_string(random()) + "-" + std::to_string(random());
}

TellRequest MakeFailure(std::string reason) {
  // A protobuf string must be valid UTF-8, and an exception's text may be anything.
  std::replace_if(reason.begin(), reason.end(), [](unsigned char c) { return c > 127; }, '?');
  TellRequest result;
  result.add_values(NAN);
  result.add_reasons(reason.substr(0, kMaxReasonLength));
  return result;
}

TellRequest Simulate(const std::vector<double>& x) try {
  const Answer answer = Evaluate(x);
  const bool needs_value = answer.residuals.empty() && answer.outputs.empty() && answer.vector_outputs.empty();
  if (needs_value && !std::isfinite(answer.value)) return MakeFailure("Evaluate returned " + std::to_string(answer.value));
  TellRequest result;
  result.add_values(answer.value);
  if (!std::isnan(answer.standard_error)) result.add_standard_errors(answer.standard_error);
  result.mutable_constraints()->Add(answer.constraints.begin(), answer.constraints.end());
  if (!answer.residuals.empty()) {
    result.add_residuals()->mutable_values()->Add(answer.residuals.begin(), answer.residuals.end());
  }
  for (const auto& [name, number] : answer.outputs) {
    Output& output = *result.add_outputs();
    output.set_name(name);
    output.add_numbers(number);
  }
  for (const auto& [name, numbers] : answer.vector_outputs) {
    Output& output = *result.add_outputs();
    output.set_name(name);
    output.add_vectors()->mutable_values()->Add(numbers.begin(), numbers.end());
  }
  return result;
} catch (const std::exception& error) {
  return MakeFailure(error.what());
} catch (...) {
  return MakeFailure("Evaluate threw something other than a std::exception");
}

TellRequest SimulateUnderLease(Connection& server, const AskRequest& ask, const AskResponse& point) {
  RenewLeasesRequest renewal;
  renewal.set_study(ask.study());
  renewal.set_study_uid(ask.study_uid());
  renewal.set_worker(ask.worker());
  *renewal.mutable_ids() = point.ids();
  std::promise<void> finished;
  // The renewals get the second thread, so that the simulator keeps the main one and its large stack.
  std::thread renewer([&, done = finished.get_future(), period = Seconds(point.lease_seconds() / 3)] {
    RenewLeasesResponse ignored;  // A missed renewal is no reason to stop: a late result still counts.
    while (done.wait_for(period) == std::future_status::timeout) {
      server.CallOnce(&Stub::RenewLeases, renewal, &ignored, period);
    }
  });
  TellRequest result = Simulate({point.x().begin(), point.x().end()});
  finished.set_value();
  renewer.join();
  return result;
}

void RunWorker(Connection& server, const std::string& study) {
  // A single attempt, so that a wrong address or token shows at once.
  GetStudyRequest get;
  get.set_study(study);
  GetStudyResponse description;
  if (const auto status = server.CallOnce(&Stub::GetStudy, get, &description, Seconds(10)); !status.ok()) {
    throw std::runtime_error(status.error_message());
  }
  study_settings = description.study().settings();
  AskRequest ask;
  ask.set_study(study);
  ask.set_study_uid(description.study().uid());
  ask.set_worker(GetWorkerName());
  ask.set_count(1);

  while (true) {
    ask.set_request_id(CreateRequestId());
    const AskResponse reply = server.CallWithRetry(&Stub::Ask, ask);
    if (reply.superseded()) {
      throw std::runtime_error("study " + study + " was revised: start the worker again for the new revision");
    }
    if (reply.outcome() == ASK_OUTCOME_FINISHED) return;
    if (reply.outcome() == ASK_OUTCOME_WAIT) {
      std::this_thread::sleep_for(Seconds(reply.wait_seconds()));
      continue;
    }

    TellRequest tell = SimulateUnderLease(server, ask, reply);
    tell.set_study(study);
    tell.set_study_uid(ask.study_uid());
    tell.set_worker(ask.worker());
    *tell.mutable_ids() = reply.ids();
    *tell.mutable_x() = reply.x();
    server.CallWithRetry(&Stub::Tell, tell);
  }
}

}  // namespace

std::vector<double> GetVariable(const std::vector<double>& x, const std::string& name) {
  std::vector<double> entries;
  for (int column = 0; column < study_settings.variables_size(); ++column) {
    const auto& variable = study_settings.variables(column);
    if (variable.name() == name || variable.vector() == name) entries.push_back(x.at(column));
  }
  if (entries.empty()) throw std::invalid_argument("the study has no variable " + name);
  return entries;
}

int main(int argc, char** argv) try {
  const bool insecure = argc == 4 && std::string(argv[3]) == "--insecure";
  if (argc != 3 && !insecure) throw std::runtime_error("usage: worker HOST:PORT STUDY [--insecure]");
  Connection server(argv[1], insecure);
  RunWorker(server, argv[2]);
} catch (const std::exception& error) {
  std::cerr << "Error: " << error.what() << '\n';
  return 1;
}
