# On Debian: apt-get install cmake g++ make pkg-config libgrpc++-dev libprotobuf-dev protobuf-compiler-grpc
#   cmake -S examples/cpp_client -B build/cpp_client && cmake --build build/cpp_client
cmake_minimum_required(VERSION 3.18)
project(berthsight_client CXX)
set(CMAKE_CXX_STANDARD 17)

find_package(PkgConfig REQUIRED)
pkg_check_modules(GRPC REQUIRED IMPORTED_TARGET grpc++ protobuf)
find_program(PROTOC protoc REQUIRED)
find_program(GRPC_PLUGIN grpc_cpp_plugin REQUIRED)

get_filename_component(PROTOS "${CMAKE_CURRENT_SOURCE_DIR}/../../protos" ABSOLUTE)
set(GENERATED "${CMAKE_CURRENT_BINARY_DIR}/berthsight/v1/service.grpc.pb.cc")
foreach(name geometry vision navigation guidance sensors service)
  list(APPEND SOURCES "${PROTOS}/berthsight/v1/${name}.proto")
  list(APPEND GENERATED "${CMAKE_CURRENT_BINARY_DIR}/berthsight/v1/${name}.pb.cc")
endforeach()
add_custom_command(
  OUTPUT ${GENERATED}
  COMMAND ${PROTOC} -I ${PROTOS} --cpp_out=. --grpc_out=. --plugin=protoc-gen-grpc=${GRPC_PLUGIN} ${SOURCES}
  DEPENDS ${SOURCES})

add_executable(track track.cc ${GENERATED})
target_include_directories(track PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(track PRIVATE PkgConfig::GRPC)
