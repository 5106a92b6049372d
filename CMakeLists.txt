# The developers' build, run through cmake-js: warnings as errors, sanitizers, fuzzers and
# compile_commands.json. Users build with binding.gyp.
cmake_minimum_required(VERSION 3.18)
project(dafs CXX)

set(DAFS_SANITIZE "" CACHE STRING "Value for -fsanitize, such as address,undefined")
option(DAFS_FUZZ "Adds the programs of test/fuzz/native, which need clang" OFF)
set(WARNINGS -Wall -Wextra -Wconversion -Wsign-conversion -Werror)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

function(ask_node variable)
  execute_process(
    COMMAND node ${ARGN}
    WORKING_DIRECTORY ${CMAKE_SOURCE_DIR}
    OUTPUT_VARIABLE output
    OUTPUT_STRIP_TRAILING_WHITESPACE
    RESULT_VARIABLE status)
  if(NOT status EQUAL 0)
    message(FATAL_ERROR "node ${ARGN} failed")
  endif()
  string(REPLACE "\n" ";" output "${output}")
  set(${variable} "${output}" PARENT_SCOPE)
endfunction()

ask_node(SOURCES csrc/sources.cjs)
ask_node(ADDON_API -p "path.resolve(require('node-addon-api').include_dir)")
# The addon joins libuv's loop, so it needs Node's full headers and not only those of Node-API.
ask_node(NODE_HEADERS -p "path.resolve(process.execPath, '../../include/node')")

add_library(dafs MODULE ${SOURCES})
set_target_properties(dafs PROPERTIES PREFIX "" SUFFIX ".node")
target_include_directories(dafs PRIVATE csrc)
target_include_directories(dafs SYSTEM PRIVATE ${ADDON_API} ${NODE_HEADERS})
target_compile_definitions(dafs PRIVATE NAPI_VERSION=8 NAPI_CPP_EXCEPTIONS
                                        NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
target_compile_options(dafs PRIVATE ${WARNINGS})
target_link_options(dafs PRIVATE -Wl,-z,nodelete)
target_link_libraries(dafs PRIVATE ${CMAKE_DL_LIBS})

# Only to be checked: binding.gyp links it.
ask_node(PRELOAD_SOURCES csrc/sources.cjs preload)
add_library(preload OBJECT EXCLUDE_FROM_ALL ${PRELOAD_SOURCES})
target_include_directories(preload PRIVATE csrc)
target_compile_options(preload PRIVATE ${WARNINGS})

if(DAFS_SANITIZE)
  # As one file, the standard library's templates are instrumented once. GCC then takes each source
  # for a header, in which it would be wrong to use a type from an anonymous namespace.
  set_target_properties(dafs PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(dafs PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-subobject-linkage>)
  target_compile_definitions(dafs PRIVATE _GLIBCXX_ASSERTIONS)
  target_compile_options(dafs PRIVATE -fsanitize=${DAFS_SANITIZE} -fno-sanitize-recover=all
                                      -fno-omit-frame-pointer -g1)
  target_link_options(dafs PRIVATE -fsanitize=${DAFS_SANITIZE})
endif()

# A program made of test/fuzz/native/<name>.cc and the given sources.
function(add_sanitized_program name sanitizers)
  add_executable(${name} test/fuzz/native/${name}.cc ${ARGN})
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${name} PRIVATE csrc)
  target_compile_definitions(${name} PRIVATE _GLIBCXX_ASSERTIONS)
  target_compile_options(${name} PRIVATE ${WARNINGS} -fsanitize=${sanitizers} -O1 -g1
                                         -fno-sanitize-recover=all -fno-omit-frame-pointer)
  target_link_options(${name} PRIVATE -fsanitize=${sanitizers})
endfunction()

if(DAFS_FUZZ)
  add_sanitized_program(tcp_frames fuzzer,address,undefined csrc/transport/tcp/frame_reader.cc)
  add_sanitized_program(shm_ring fuzzer,address,undefined csrc/transport/shm/ring.cc)
  add_sanitized_program(shm_regions fuzzer,address,undefined csrc/base/mapping.cc
                        csrc/transport/memory.cc csrc/transport/shm/shared_regions.cc)

  set(ENGINE_SOURCES ${SOURCES})
  list(FILTER ENGINE_SOURCES EXCLUDE REGEX "^csrc/(addon|fuse|identity|transport/verbs)/")
  add_sanitized_program(threads thread ${ENGINE_SOURCES} csrc/transport/verbs/absent.cc)
  # Unoptimized, it is built much sooner. The message of absent.cc is for users.
  target_compile_options(threads PRIVATE -O0 "-Wno-#pragma-messages")
endif()
