{
  "targets": [
    {
      "target_name": "dafs",
      # Most of the compiler's time goes into the standard headers, so it gets the sources as two
      # files of #include lines. GCC then takes each source for a header: -Wno-subobject-linkage.
      "sources": [
        "<!@(mkdir -p build && node csrc/sources.cjs | awk '{"
        "  unit = /^csrc.transport/ ? \"build/transport.cc\" : \"build/rest.cc\";"
        "  print \"#include <\" substr($0, length(\"csrc/\") + 1) \">\" > unit;"
        "  if (!seen[unit]++) print unit"
        "}')"
      ],
      "include_dirs": ["csrc", "<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
      "cflags!": ["-fno-exceptions"],
      "cflags_cc!": ["-fno-exceptions", "-std=gnu++17"],
      "cflags_cc": ["-std=gnu++20", "-fexceptions", "-fvisibility=hidden", "-Wno-subobject-linkage"],
      # nodelete: storage threads may outlive the worker thread that loaded the addon.
      "ldflags": ["-Wl,-z,nodelete"],
      "libraries": ["-ldl"]
    }
  ]
}
