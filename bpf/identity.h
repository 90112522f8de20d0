/* Whose packet is this? Hooks near the sender write down who owns each flow; `identify` reads it at egress. */
#pragma once
#include "flow.h"

#define MAX_CGROUP_DEPTH 16

/* The instance of a cgroup, or else of its nearest ancestor that has one; `skb` is NULL for the current task. */
INLINE struct instance *instance_of_cgroup(u64 cgroup, struct __sk_buff *skb, bool of_task)
{
    struct instance *instance = cgroups.lookup(&cgroup);
#pragma nounroll
    for (int level = MAX_CGROUP_DEPTH; level > 0 && !instance; level--) {
        u64 ancestor = of_task ? bpf_get_current_ancestor_cgroup_id(level) : bpf_skb_ancestor_cgroup_id(skb, level);
        if (ancestor)
            instance = cgroups.lookup(&ancestor);
    }
    return instance;
}

INLINE struct instance *instance_of_source(const struct flow *flow)
{
    struct tenant_address source = {flow->source, flow->vni};
    return addresses.lookup(&source);
}

INLINE void remember(struct flow *flow, const struct instance *instance, u64 cgroup)
{
    struct owner owner = {*instance, cgroup}, *known = owners.lookup(flow);
    if (!known || known->instance.id != instance->id || known->instance.dscp != instance->dscp ||
        known->cgroup != cgroup)
        owners.update(flow, &owner);
}

/* The process that is running, if it is an instance's. One that the execve tracepoint has not seen (it began
 * earlier, was forked, or has moved) is entered now. */
INLINE bool current_process(struct owner *process)
{
    u32 pid = bpf_get_current_pid_tgid() >> 32;
    u64 cgroup = bpf_get_current_cgroup_id();
    struct owner *known = processes.lookup(&pid);
    if (known && known->cgroup == cgroup) {
        *process = *known;
        return true;
    }
    struct instance *instance = instance_of_cgroup(cgroup, NULL, true);
    if (!instance)
        return false;
    *process = (struct owner){*instance, cgroup};
    processes.update(&pid, process);
    return true;
}

int on_execve(struct bpf_raw_tracepoint_args *context)
{
    struct owner process;
    current_process(&process);
    return 0;
}

int on_exit(struct bpf_raw_tracepoint_args *context)
{
    u64 thread = bpf_get_current_pid_tgid();
    u32 pid = thread >> 32;
    if (pid == (u32)thread)
        processes.delete(&pid);
    return 0;
}

INLINE void remember_packet(struct cursor *cursor, __be16 type, const struct instance *instance)
{
    struct flow flow = {.vni = instance->vni};
    if (take_flow(cursor, type, &flow))
        remember(&flow, instance, bpf_skb_cgroup_id(cursor->skb));
}

/* The cgroup hook: sees every packet that a socket of the instance sends. */
int on_cgroup_egress(struct __sk_buff *skb)
{
    struct cursor cursor = {skb, 0};
    struct instance *instance = instance_of_cgroup(bpf_skb_cgroup_id(skb), skb, false);
    if (instance)
        remember_packet(&cursor, skb->protocol, instance);
    return 1; /* let it pass */
}

/* Sees every frame that a VM sends into its tap. */
int on_interface(struct __sk_buff *skb)
{
    struct cursor cursor = {skb, 0};
    u32 interface = skb->ifindex;
    struct instance *instance = interfaces.lookup(&interface);
    if (instance)
        remember_packet(&cursor, take_ethernet(&cursor), instance);
    return TC_ACT_UNSPEC;
}

INLINE bool is_from_udp_socket(struct __sk_buff *skb)
{
    struct bpf_sock *socket = skb->sk;
    if (socket)
        socket = bpf_sk_fullsock(socket);
    return socket && socket->protocol == PROTOCOL_UDP;
}

/* A packet keeps its socket unless it was routed on its way here; while it does, the socket has the last word. */
INLINE const struct instance *identify(struct __sk_buff *skb, struct flow *flow)
{
    u64 cgroup = bpf_skb_cgroup_id(skb);
    struct instance *instance = cgroup ? cgroups.lookup(&cgroup) : NULL;
    if (instance && instance->vni == flow->vni)
        return instance;
    struct owner *owner = owners.lookup(flow);
    if (owner && (!cgroup || cgroup == owner->cgroup))
        return &owner->instance;
    instance = cgroup ? instance_of_cgroup(cgroup, skb, false) : NULL;
    if (instance && instance->vni == flow->vni)
        return instance;
    /* No hook sees what the kernel sends for an instance, such as an echo reply, nor a translated address.
     * A stranger's UDP socket, though, may have made up the whole VXLAN packet. */
    instance = instance_of_source(flow);
    return instance && instance->id && !is_from_udp_socket(skb) ? instance : NULL;
}
