#include "identity/kerberos.h"

#include <vector>

#include "base/failure.h"

namespace dafs {

KerberosExchange::~KerberosExchange() {
  if (service_ == nullptr) return;  // the library may not even be there
  // These calls only free memory, and fail only for a handle that is not valid.
  const gss::Library& calls = *calls_;
  gss::Status minor = 0;
  if (context_ != nullptr) calls.deleteContext(&minor, &context_, nullptr);
  if (credential_ != nullptr) calls.releaseCredential(&minor, &credential_);
  if (client_ != nullptr) calls.releaseName(&minor, &client_);
  calls.releaseName(&minor, &service_);
}

void KerberosExchange::prepare() {
  if (credential_ != nullptr) return;
  gss::Status minor = 0;
  if (service_ == nullptr) {
    const gss::Buffer name{party_.service.size(), party_.service.data()};
    calls_ = &gss::library();
    const gss::Status major = calls_->importName(&minor, &name, &gss::kServiceAtHost, &service_);
    gss::checkStatus(major, minor);
  }
  std::vector<gss::Setting> settings;
  if (!party_.keytab.empty()) {
    settings.push_back({party_.accepts ? "keytab" : "client_keytab", party_.keytab.c_str()});
  }
  if (!party_.cache.empty()) settings.push_back({"ccache", party_.cache.c_str()});
  const gss::Settings store{static_cast<uint32_t>(settings.size()), settings.data()};
  const gss::OidSet mechanisms{1, &gss::kKerberos};
  const gss::Status major =
      gss::library().acquire(&minor, party_.accepts ? service_ : nullptr, gss::kIndefinite,
                             &mechanisms, party_.accepts ? gss::kToAccept : gss::kToInitiate,
                             settings.empty() ? nullptr : &store, &credential_, nullptr, nullptr);
  gss::checkStatus(major, minor);
}

KerberosExchange::Step KerberosExchange::step(const std::string& token) {
  prepare();
  const gss::Buffer input{token.size(), token.data()};
  return party_.accepts ? accept(input) : initiate(input);
}

KerberosExchange::Step KerberosExchange::initiate(const gss::Buffer& input) {
  gss::Status minor = 0;
  gss::Buffer output;
  uint32_t flags = 0;
  const gss::Status major =
      gss::library().initiate(&minor, credential_, &context_, service_, &gss::kKerberos,
                              gss::kMutual, 0, nullptr, &input, nullptr, &output, &flags, nullptr);
  Step step{gss::take(output), (major & gss::kContinueNeeded) == 0, {}, {}};
  gss::checkStatus(major, minor);
  if (step.isComplete && (flags & gss::kMutual) == 0) {
    throw Failure(EACCES, "the server has not proved who it is");
  }
  return step;
}

KerberosExchange::Step KerberosExchange::accept(const gss::Buffer& input) {
  const gss::Library& calls = gss::library();
  gss::Status minor = 0;
  gss::Buffer output;
  if (client_ != nullptr) calls.releaseName(&minor, &client_);
  gss::Status major = calls.accept(&minor, &context_, credential_, &input, nullptr, &client_,
                                   nullptr, &output, nullptr, nullptr, nullptr);
  Step step{gss::take(output), (major & gss::kContinueNeeded) == 0, {}, {}};
  gss::checkStatus(major, minor);
  if (!step.isComplete) return step;

  gss::Buffer name;
  major = calls.displayName(&minor, client_, &name, nullptr);
  gss::checkStatus(major, minor);
  step.principal = gss::take(name);
  // MIT never sets GSS_C_ANON_FLAG, and gives GSS_C_NT_ANONYMOUS only if the realm is hidden too.
  if (step.principal.starts_with("WELLKNOWN/ANONYMOUS@")) {
    throw Failure(EACCES, "the ticket is anonymous");
  }
  gss::Buffer user;
  if (calls.localName(&minor, client_, &gss::kKerberos, &user) == 0) {
    step.user = gss::take(user);
  } else if (minor == EMFILE || minor == ENFILE || minor == ENOMEM || minor == EIO) {
    // Any other error means that no rule maps the principal. After one of these a rule may still
    // apply, so the principal must not be treated as the anonymous user.
    throw Failure::of(static_cast<int>(minor), "cannot map the principal to a user");
  }
  return step;
}

}  // namespace dafs
