/* All that BCC's built-in headers and our programs need of the kernel's, so that none has to be installed.
 * The loader presents this file as linux/kconfig.h, which BCC includes before anything else. */
#pragma once

#define CONFIG_BPF_SYSCALL 1
#define PAGE_SIZE 4096
#define KERNEL_VERSION(major, minor, patch) (((major) << 16) + ((minor) << 8) + (patch))
#define LINUX_VERSION_CODE KERNEL_VERSION(5, 15, 0)

typedef unsigned char u8, __u8;
typedef unsigned short u16, __u16, __be16;
typedef unsigned int u32, __u32, __be32, __wsum;
typedef unsigned long long u64, __u64, __be64;
typedef signed char s8, __s8;
typedef short s16, __s16;
typedef int s32, __s32;
typedef long long s64, __s64;
typedef unsigned long size_t, uintptr_t;
typedef _Bool bool;

#define true 1
#define false 0
#define NULL ((void *)0)
#define __aligned_u64 __u64 __attribute__((aligned(8)))
#define INLINE static inline __attribute__((always_inline))

#define TC_ACT_UNSPEC (-1) /* go on to the next filter */
#define TC_ACT_OK 0
#define TC_ACT_SHOT 2
#define PACKET_HOST 0

/* What a kprobe is given, under the names that BCC's PT_REGS macros use. */
struct pt_regs {
#if defined(__x86_64__)
    u64 r15, r14, r13, r12, bp, bx, r11, r10, r9, r8, ax, cx, dx, si, di;
#else
    u64 regs[31];
#endif
};
