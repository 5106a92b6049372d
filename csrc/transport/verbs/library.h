#pragma once

#include <infiniband/verbs.h>
#include <rdma/rdma_cma.h>

#include <memory>

#include "base/failure.h"

namespace dafs::verbs {

#define DAFS_VERBS_FUNCTIONS(EACH) \
  EACH(ibv_ack_async_event)        \
  EACH(ibv_ack_cq_events)          \
  EACH(ibv_alloc_pd)               \
  EACH(ibv_create_comp_channel)    \
  EACH(ibv_create_cq)              \
  EACH(ibv_dealloc_pd)             \
  EACH(ibv_dereg_mr)               \
  EACH(ibv_destroy_comp_channel)   \
  EACH(ibv_destroy_cq)             \
  EACH(ibv_event_type_str)         \
  EACH(ibv_fork_init)              \
  EACH(ibv_free_device_list)       \
  EACH(ibv_get_async_event)        \
  EACH(ibv_get_cq_event)           \
  EACH(ibv_get_device_list)        \
  EACH(ibv_query_device)           \
  EACH(ibv_reg_mr)                 \
  EACH(ibv_wc_status_str)

#define DAFS_CM_FUNCTIONS(EACH)    \
  EACH(rdma_accept)                \
  EACH(rdma_ack_cm_event)          \
  EACH(rdma_bind_addr)             \
  EACH(rdma_connect)               \
  EACH(rdma_create_event_channel)  \
  EACH(rdma_create_id)             \
  EACH(rdma_create_qp)             \
  EACH(rdma_destroy_event_channel) \
  EACH(rdma_destroy_id)            \
  EACH(rdma_destroy_qp)            \
  EACH(rdma_disconnect)            \
  EACH(rdma_event_str)             \
  EACH(rdma_get_cm_event)          \
  EACH(rdma_get_src_port)          \
  EACH(rdma_listen)                \
  EACH(rdma_notify)                \
  EACH(rdma_reject)                \
  EACH(rdma_resolve_addr)          \
  EACH(rdma_resolve_route)         \
  EACH(rdma_set_option)

// The system's libibverbs and librdmacm. They are loaded on first use, so that the addon loads
// without them, and are never unloaded. Posting and polling are inline, and need no entry here.
struct Library {
  // NOLINTNEXTLINE(bugprone-macro-parentheses): the argument names a member
#define DAFS_DECLARE(name) decltype(&::name) name = nullptr;
  DAFS_VERBS_FUNCTIONS(DAFS_DECLARE)
  DAFS_CM_FUNCTIONS(DAFS_DECLARE)
  DAFS_DECLARE(ibv_reg_mr_iova)  // null before version 25
#undef DAFS_DECLARE

  // On older kernels registered pages are left out of child processes, whole. Memory that shares
  // a page with other data must then not be registered.
  bool needsWholePages = false;
};

// Throws Failure if the libraries are missing.
const Library& library();

// These calls fail if the device has gone, or if the process has changed its credentials. The
// object then lasts until its descriptor is closed, which is a leak but no danger: the kernel keeps
// the pages of a region pinned, and no peer can use a region once its queue pair has been stopped.
struct Destroy {
  void operator()(ibv_pd* domain) const { library().ibv_dealloc_pd(domain); }
  void operator()(ibv_mr* region) const { library().ibv_dereg_mr(region); }
  void operator()(ibv_cq* queue) const { library().ibv_destroy_cq(queue); }
  void operator()(ibv_comp_channel* channel) const { library().ibv_destroy_comp_channel(channel); }
  void operator()(rdma_event_channel* events) const {
    library().rdma_destroy_event_channel(events);
  }
  void operator()(rdma_cm_id* id) const {
    if (id->qp != nullptr) library().rdma_destroy_qp(id);
    library().rdma_destroy_id(id);
  }
};

template <typename Object>
using Owned = std::unique_ptr<Object, Destroy>;

// The soft limit on locked memory, in bytes.
uint64_t lockLimitBytes();

// The failure of a call that needs locked memory. Names the limit where that may be the cause.
Failure lockingFailure(int error, const std::string& action);

// The failure of a command on an open RDMA descriptor. EACCES then has only one cause.
Failure commandFailure(int error, const std::string& action);

// Takes charge of what a library call made, or throws for its errno.
template <typename Object>
Owned<Object> own(Object* object, const char* action) {
  if (object == nullptr) {
    const int error = errno;
    throw lockingFailure(error, action);
  }
  return Owned<Object>(object);
}

void makeNonBlocking(int fd);

}  // namespace dafs::verbs
