#pragma once

#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <fstream>
#include <iostream>
#include <regex>
#include <stdexcept>
#include <string>
#include <thread>

#include "aega/v1/study_service.grpc.pb.h"

using Seconds = std::chrono::duration<double>;
using Stub = aega::v1::StudyService::Stub;

// Calls to the server, with the token and TLS that the environment names.
class Connection {
 public:
  template <class Request, class Reply>
  using Method = grpc::Status (Stub::*)(grpc::ClientContext*, const Request&, Reply*);

  Connection(const std::string& address, bool insecure) : token_(GetEnvironmentVariable("AEGA_TOKEN")) {
    if (token_.empty()) token_ = ReadFileNamedBy("AEGA_TOKEN_FILE");
    // The simulator and its child processes must not inherit the token: their logs end up in reports.
    unsetenv("AEGA_TOKEN");
    unsetenv("AEGA_TOKEN_FILE");
    token_ = std::regex_replace(token_, std::regex(R"(^\s+|\s+$)"), "");
    if (std::regex_search(token_, std::regex("[^ -~]"))) {
      throw std::runtime_error("the token must be one line of ASCII");
    }
    grpc::SslCredentialsOptions tls;
    tls.pem_root_certs = ReadFileNamedBy("AEGA_TLS_CA");
    const bool encrypted = !tls.pem_root_certs.empty();
    const bool loopback = std::regex_match(address, std::regex(R"((localhost|127(\.\d+){3}|\[::1\]):\d+)"));
    if ((token_.empty() || !encrypted) && !loopback && !insecure) {
      throw std::runtime_error(address + " is not loopback: set AEGA_TOKEN and AEGA_TLS_CA, or pass --insecure");
    }
    grpc::ChannelArguments options;
    options.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 5000);
    // A proxy cannot reach this machine's loopback, and must not see the token.
    options.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, !loopback);
    const auto credentials = encrypted ? grpc::SslCredentials(tls) : grpc::InsecureChannelCredentials();
    stub_ = aega::v1::StudyService::NewStub(grpc::CreateCustomChannel(address, credentials, options));
  }

  // One attempt, with a deadline.
  template <class Request, class Reply>
  grpc::Status CallOnce(Method<Request, Reply> method, const Request& request, Reply* reply, Seconds timeout) {
    grpc::ClientContext context;
    context.set_deadline(std::chrono::system_clock::now() +
                         std::chrono::duration_cast<std::chrono::milliseconds>(timeout));
    if (!token_.empty()) context.AddMetadata("authorization", "Bearer " + token_);
    return (*stub_.*method)(&context, request, reply);
  }

  // Repeats the same request through an outage, for up to ten minutes.
  template <class Request, class Reply>
  Reply CallWithRetry(Method<Request, Reply> method, const Request& request) {
    const auto deadline = std::chrono::steady_clock::now() + std::chrono::minutes(10);
    for (Seconds delay(0.1);; delay = std::min(2 * delay, Seconds(5))) {
      Reply reply;
      const grpc::Status status = CallOnce(method, request, &reply, Seconds(60));
      if (status.ok()) return reply;
      if (!IsTransient(status.error_code()) || std::chrono::steady_clock::now() > deadline) {
        throw std::runtime_error(status.error_message());
      }
      std::cerr << "Retrying: " << status.error_message() << '\n';
      std::this_thread::sleep_for(delay);
    }
  }

 private:
  static bool IsTransient(grpc::StatusCode code) {
    return code == grpc::UNAVAILABLE || code == grpc::DEADLINE_EXCEEDED || code == grpc::CANCELLED ||
           code == grpc::UNKNOWN || code == grpc::RESOURCE_EXHAUSTED;
  }

  static std::string GetEnvironmentVariable(const char* variable) {
    const char* value = std::getenv(variable);
    return value ? value : "";
  }

  // Empty only if the variable is not set.
  static std::string ReadFileNamedBy(const char* variable) {
    const std::string path = GetEnvironmentVariable(variable);
    std::string contents;
    if (!path.empty() && !std::getline(std::ifstream(path), contents, '\0')) {
      throw std::runtime_error("cannot read " + path + ", named by " + variable);
    }
    return contents;
  }

  std::string token_;
  std::unique_ptr<Stub> stub_;
};
