#pragma once

#include <string>

#include "base/pinned.h"
#include "identity/gss_library.h"

namespace dafs {

// One side of one Kerberos authentication. Its calls may wait for a KDC or a disk, and throw
// Failure.
class KerberosExchange : Pinned {
 public:
  // An empty path stands for the library's default.
  struct Party {
    bool accepts = false;
    std::string service;  // service@host; one who accepts leaves out the host, and has any
    std::string keytab;
    std::string cache;
  };
  struct Step {
    std::string token;
    bool isComplete = false;
    // For one who accepts, once it is complete: the principal, and the user that it is here, if
    // any.
    std::string principal;
    std::string user;
  };

  explicit KerberosExchange(Party party) : party_(std::move(party)) {}
  ~KerberosExchange();

  // Finds the keys or tickets. The first step does that by itself.
  void prepare();
  Step step(const std::string& token);

 private:
  Step initiate(const gss::Buffer& input);
  Step accept(const gss::Buffer& input);

  Party party_;
  const gss::Library* calls_ = nullptr;  // set before service_
  gss::Handle service_ = nullptr;
  gss::Handle credential_ = nullptr;
  gss::Handle context_ = nullptr;
  gss::Handle client_ = nullptr;
};

}  // namespace dafs
