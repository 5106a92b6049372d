{
  "target_defaults": {
    "include_dirs": ["csrc"],
    "cflags!": ["-fno-exceptions"],
    "cflags_cc!": ["-fno-exceptions", "-std=gnu++17"],
    # Most of the compiler's time goes into the standard headers, so it gets each target's sources as
    # one file of #include lines. GCC then takes each source for a header: -Wno-subobject-linkage.
    "cflags_cc": [
      "-std=gnu++20", "-fPIC", "-fexceptions", "-fvisibility=hidden", "-ffunction-sections",
      "-Wno-subobject-linkage"
    ]
  },
  "variables": {
    "joined": "<!(mkdir -p build && { node csrc/sources.cjs; node csrc/sources.cjs preload; } | awk '{"
    "  unit = /^csrc.(base|transport)/ ? \"transport\" : /^csrc.preload/ ? \"preload\" : \"addon\";"
    "  if (!/hooks/) print \"#include <\" substr($0, 6) \">\" > (\"build/\" unit \".cc\")"
    "}' && echo build)"
  },
  "targets": [
    {
      "target_name": "transport",
      "type": "static_library",
      "sources": ["<(joined)/transport.cc"]
    },
    {
      "target_name": "dafs",
      "dependencies": ["transport"],
      "sources": ["<(joined)/addon.cc"],
      "include_dirs": ["<!(node -p \"require('node-addon-api').include_dir\")"],
      "defines": ["NAPI_VERSION=8", "NAPI_CPP_EXCEPTIONS", "NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS"],
      # nodelete: storage threads may outlive the worker thread that loaded the addon.
      "ldflags": ["-Wl,-z,nodelete"],
      "libraries": ["-ldl"]
    },
    {
      "target_name": "dafs-preload",
      "type": "shared_library",
      "dependencies": ["transport"],
      "sources": ["<(joined)/preload.cc", "csrc/preload/hooks.cc"],
      "ldflags!": ["-rdynamic"],
      "ldflags": [
        # A C++ runtime of its own, where the toolchain has one, since a program may bring another.
        "<!@(test -f \"$(${CXX:-c++} -print-file-name=libstdc++.a)\" && echo -static-libstdc++ -static-libgcc || echo -pthread)",
        "-Wl,--version-script=<(module_root_dir)/csrc/preload/exports.map,--gc-sections,-z,now,-z,nodelete",
        # csrc/preload/arena.cc and private_descriptors.cc take these.
        "-Wl,--wrap=malloc,--wrap=free,--wrap=socket,--wrap=epoll_create1,--wrap=memfd_create"
      ],
      "libraries": ["-ldl"]
    }
  ]
}
