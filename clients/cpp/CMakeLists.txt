cmake_minimum_required(VERSION 3.18)
project(aega_worker CXX)
set(CMAKE_CXX_STANDARD 17)

find_package(Protobuf REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(GRPC REQUIRED IMPORTED_TARGET grpc++)
find_program(GRPC_PLUGIN grpc_cpp_plugin REQUIRED)

set(PROTO_ROOT ${CMAKE_CURRENT_SOURCE_DIR}/../../proto)
set(SERVICE aega/v1/study_service)
add_custom_command(
  OUTPUT ${SERVICE}.pb.cc ${SERVICE}.grpc.pb.cc
  COMMAND protobuf::protoc --proto_path=${PROTO_ROOT} --cpp_out=. --grpc_out=.
          --plugin=protoc-gen-grpc=${GRPC_PLUGIN} ${SERVICE}.proto
  DEPENDS ${PROTO_ROOT}/${SERVICE}.proto)

add_executable(worker worker.cc evaluate.cc ${SERVICE}.pb.cc ${SERVICE}.grpc.pb.cc)
target_include_directories(worker PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(worker PRIVATE PkgConfig::GRPC protobuf::libprotobuf)

# gRPC's headers take most of the build, so they are read once. Your simulator compiles by itself.
set_target_properties(worker PROPERTIES UNITY_BUILD ON)
set_source_files_properties(evaluate.cc PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
