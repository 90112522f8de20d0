/* Times a TC program under BPF_PROG_TEST_RUN, whose own clock will not do: it hands the program the same
 * packet again and again, and ours changes it. `prepare` undoes that while the watch stands still. */
#include "rewrite.h"

#define FIRST_PEER 0x0A400000
#define STRIDE 7919 /* a prime, so that the flows do not come in the order in which they were entered */

struct watch {
    u64 total_ns, started_ns, packets;
    u32 flows, inner_at;
};

BPF_ARRAY(watch, struct watch, 1);
BPF_PROG_ARRAY(timed, 1);

int prepare(struct __sk_buff *skb)
{
    u64 now = bpf_ktime_get_ns();
    int zero = 0;
    struct watch *state = watch.lookup(&zero);
    if (!state)
        return TC_ACT_SHOT;
    if (state->started_ns)
        state->total_ns += now - state->started_ns;

    struct cursor cursor = {skb, 0};
    struct tunnel tunnel;
    struct source_route route;
    if (take_tunnel(&cursor, &tunnel, bpf_htons(4789)) && tunnel.vxlan.flags & VXLAN_FLAG_ROUTED &&
        TAKE(&cursor, &route))
        strip_route(skb, &tunnel, route_size(route.hop_number));
    __be32 peer = bpf_htonl(FIRST_PEER + state->packets++ * STRIDE % state->flows);
    u32 peer_at = state->inner_at + sizeof(struct ethernet) + __builtin_offsetof(struct ipv4, destination);
    bpf_skb_store_bytes(skb, peer_at, &peer, sizeof(peer), 0);

    state->started_ns = bpf_ktime_get_ns();
    timed.call(skb, 0);
    return TC_ACT_SHOT;
}

int nothing(struct __sk_buff *skb)
{
    return TC_ACT_UNSPEC;
}

/* What the kernel's share costs on this machine. */

int least_helper(struct __sk_buff *skb)
{
    return bpf_skb_cgroup_id(skb);
}

int room_and_back(struct __sk_buff *skb)
{
    bpf_skb_adjust_room(skb, route_size(3), BPF_ADJ_ROOM_MAC, ROOM_FLAGS);
    return bpf_skb_adjust_room(skb, -route_size(3), BPF_ADJ_ROOM_MAC, ROOM_FLAGS);
}
