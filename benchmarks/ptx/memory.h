/* The address spaces of a card, with their bounds and alignment. Global memory is this process's own. */
#include <stdlib.h>
#include <sys/mman.h>

/* Generic addresses of shared and local memory lie where no process has any. Their low halves are out of bounds too,
   so that such an address fails if it is used without being converted. */
#define SHARED_WINDOW 0x7100000040000000ULL
#define LOCAL_WINDOW 0x7200000080000000ULL
#define WINDOW_BYTES (1ULL << 24)
#define WIDEST_ACCESS 16
#define POISON 0xFF /* what memory holds before it is written: a NaN, or -1 */

enum Space { GENERIC, GLOBAL, SHARED, LOCAL };

static u8 *shared;
static u8 *locals;
static Shadow shared_shadow;
static Shadow global_shadow;
static u64 shadowed_bytes;
static u64 *shadow_offsets; /* [region]: what turns an address into a place in the global shadow */
static u32 *last_regions;   /* [instruction]: the region that it touched last, which it mostly touches again */

static inline u64 rounded_up(u64 bytes) {
    return (bytes + WIDEST_ACCESS - 1) / WIDEST_ACCESS * WIDEST_ACCESS;
}

static u64 shadow_size(u64 bytes) {
    return (bytes / 4 + bytes) * sizeof(History) + bytes / 4 + 1;
}

/* Only the pages that are touched take any memory. */
static Shadow new_shadow(u64 bytes) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    History *words = mmap(NULL, shadow_size(bytes), PROT_READ | PROT_WRITE, flags, -1, 0);
    if (words == MAP_FAILED) return (Shadow){0};
    return (Shadow){words, words + bytes / 4, (u8 *)(words + bytes / 4 + bytes)};
}

static void free_shadow(Shadow shadow, u64 bytes) {
    if (shadow.words) munmap(shadow.words, shadow_size(bytes));
}

static int allocate_memory(void) {
    shadow_offsets = calloc(launch.region_count + 1, sizeof *shadow_offsets);
    last_regions = calloc(launch.instructions, sizeof *last_regions);
    shared = malloc(launch.shared_bytes + 1);
    locals = malloc(launch.threads * rounded_up(launch.local_bytes) + 1);
    shadowed_bytes = 0;
    for (u64 region = 0; shadow_offsets && region < launch.region_count; region++) {
        u64 begin = launch.regions[2 * region] / WIDEST_ACCESS * WIDEST_ACCESS;
        shadow_offsets[region] = shadowed_bytes - begin;
        shadowed_bytes += rounded_up(launch.regions[2 * region + 1] - begin);
    }
    global_shadow = new_shadow(shadowed_bytes);
    shared_shadow = new_shadow(rounded_up(launch.shared_bytes));
    return shadow_offsets && last_regions && shared && locals && global_shadow.words && shared_shadow.words;
}

static void free_memory(void) {
    free(shadow_offsets);
    free(last_regions);
    free(shared);
    free(locals);
    free_shadow(global_shadow, shadowed_bytes);
    free_shadow(shared_shadow, rounded_up(launch.shared_bytes));
}

/* A block finds nothing of the last one's on the chip. */
static void clear_chip(void) {
    u64 words = rounded_up(launch.shared_bytes) / 4;
    memset(shared, POISON, launch.shared_bytes);
    memset(locals, POISON, launch.threads * rounded_up(launch.local_bytes));
    memset(shared_shadow.words, 0, words * sizeof(History));
    memset(shared_shadow.is_split, 0, words);
}

static inline int lies_within(u64 address, int size, u64 begin, u64 end) {
    return address >= begin && address < end && size <= end - address;
}

static u32 find_region(const Instruction *at, u64 address, int size) {
    u64 low = 0;
    u64 high = launch.region_count;
    while (high - low > 1) {
        u64 middle = (low + high) / 2;
        if (launch.regions[2 * middle] <= address) low = middle;
        else high = middle;
    }
    if (!lies_within(address, size, launch.regions[2 * low], launch.regions[2 * low + 1])) {
        fail("out of bounds in global memory", at, NULL);
    }
    return low;
}

/* Check an access, and return where its bytes really are. */
static __attribute__((noinline)) void *locate(
    const Instruction *at, u64 address, int size, enum Space space, enum Access access
) {
    if (address & (size - 1)) fail("a misaligned address", at, NULL);
    if (space == GENERIC && address - SHARED_WINDOW < WINDOW_BYTES) {
        space = SHARED;
        address -= SHARED_WINDOW;
    } else if (space == GENERIC && address - LOCAL_WINDOW < WINDOW_BYTES) {
        space = LOCAL;
        address -= LOCAL_WINDOW;
    }
    if (space == LOCAL) {
        if (!lies_within((u32)address, size, 0, launch.local_bytes)) fail("out of bounds in local memory", at, NULL);
        return current->local + (u32)address;
    }
    if (space == SHARED) {
        if (!lies_within((u32)address, size, 0, launch.shared_bytes)) fail("out of bounds in shared memory", at, NULL);
        note_access(&shared_shadow, (u32)address, size, access, at);
        return shared + (u32)address;
    }
    u32 *region = last_regions + (at - launch.table);
    if (!lies_within(address, size, launch.regions[2 * *region], launch.regions[2 * *region + 1])) {
        *region = find_region(at, address, size);
    }
    note_access(&global_shadow, address + shadow_offsets[*region], size, access, at);
    return (void *)address;
}
