/* The arithmetic of PTX that C has no operator for. */
#include <fenv.h>
#include <float.h>
#include <stdint.h>
#include <tgmath.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef unsigned __int128 u128;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef __int128 s128;
typedef float f32;
typedef double f64;

static inline f32 flushed(f32 x) {
    return __builtin_expect(fabsf(x) < FLT_MIN, 0) ? copysignf(0, x) : x;
}

/* A NaN loses to a number, and -0 is less than 0. */
static inline f64 least(f64 a, f64 b) {
    if (a == b) return signbit(a) ? a : b;
    return a < b || b != b ? a : b;
}

static inline f64 saturated(f64 x) {
    if (x > 1) return 1;
    return x > 0 ? x : 0;
}

/* Convert a whole float to the nearest integer of a type. */
static inline u64 clamped(f64 x, int bits, int is_signed) {
    u64 largest = ~0ULL >> (64 - bits + is_signed);
    f64 beyond = (f64)(largest / 2 + 1) * 2;
    if (x != x) return bits == 64 ? 1ULL << 63 : 0;
    if (x >= beyond) return largest;
    if (x >= 0) return (u64)x;
    if (!is_signed) return 0;
    return x <= -beyond ? ~largest : (u64)(s64)x;
}

static inline int bit_length(u64 x) {
    return x ? 64 - __builtin_clzll(x) : 0;
}

static inline u64 low_bits(int count) {
    return count < 64 ? (1ULL << count) - 1 : ~0ULL;
}

static inline u64 reversed(u64 x, int bits) {
    u64 result = 0;
    for (int bit = 0; bit < bits; bit++) result = result << 1 | (x >> bit & 1);
    return result;
}

static inline u64 extracted(s128 x, int position, int length, int is_signed) {
    u64 field = x >> (position < 64 ? position : 64);
    int negative = is_signed && length && field >> (length < 64 ? length - 1 : 63) & 1;
    return negative ? field | ~low_bits(length) : field & low_bits(length);
}

static inline u64 inserted(u64 field, u64 into, int position, int length) {
    if (position >= 64) return into;
    u64 mask = low_bits(length) << position;
    return (into & ~mask) | (field << position & mask);
}

/* Each four bits of the selector pick one of eight bytes, or its sign. */
static inline u32 permuted(u32 low, u32 high, u32 selector) {
    u64 bytes = (u64)high << 32 | low;
    u32 result = 0;
    for (int place = 0; place < 4; place++) {
        u32 choice = selector >> 4 * place;
        s8 byte = bytes >> 8 * (choice & 7);
        result |= (u32)(u8)(choice & 8 ? byte >> 7 : byte) << 8 * place;
    }
    return result;
}

enum Shuffle { BFLY, IDX, UP, DOWN };

/* Return the lane that a shuffle reads, or -1 if that is outside the thread's segment of the warp. */
static inline int source_lane(int lane, enum Shuffle mode, u32 operand, u32 packed) {
    int distance = operand & 31;
    int segment = packed >> 8 & 31;
    int limit = (lane & segment) | (packed & 31 & ~segment);
    if (mode == UP) return lane - distance >= limit ? lane - distance : -1;
    int source = lane ^ distance;
    if (mode == DOWN) source = lane + distance;
    if (mode == IDX) source = (lane & segment) | (distance & ~segment);
    return source <= limit ? source : -1;
}
