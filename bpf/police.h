/* Holding a route to its granted rate. */
#pragma once
#include "host_maps.h"

#define SECOND_NS 1000000000ULL
#define BURST_NS 50000000ULL
#define LEAST_BURST_BYTES 131072ULL /* two GSO packets, or TCP would never get going */

/* A token bucket kept as one number, the time until which the bytes sent so far are paid for, so that
 * CPUs share it with an atomic add. A packet of any size may pass while that time is not in the future. */
INLINE bool within_rate(struct endpoint_pair *pair, u64 rate, u64 bytes)
{
    if (!rate)
        return false;
    u64 now = bpf_ktime_get_ns(), burst = LEAST_BURST_BYTES * SECOND_NS / rate;
    if (burst < BURST_NS)
        burst = BURST_NS;
    struct bucket full = {now - burst, rate}, *bucket = buckets.lookup_or_try_init(pair, &full);
    if (!bucket)
        return true;
    if (bucket->bytes_per_second != rate) { /* a debt run up at a low rate must not outlast it */
        bucket->bytes_per_second = rate;
        if ((s64)(bucket->paid_until_ns - now) > 0)
            bucket->paid_until_ns = now;
    }
    s64 credit = now - bucket->paid_until_ns;
    if (credit < 0)
        return false;
    if (credit > burst)
        bucket->paid_until_ns = now - burst;
    __sync_fetch_and_add(&bucket->paid_until_ns, bytes * SECOND_NS / rate);
    return true;
}
