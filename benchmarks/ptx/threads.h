/* The threads of one block: whose turn it is, and how they wait for each other. */
#include <setjmp.h>
#include <string.h>

#define WARP 32
#define MOST_WARPS 32
#define EACH_LANE(lane, mask) for (u32 left = (mask), lane; left && (lane = __builtin_ctz(left), 1); left &= left - 1)

enum Order { FORWARD, BACKWARD, RANDOM };
enum Ordering { ORDERS_NOTHING, ORDERS_MEMORY };

typedef struct {
    s32 form;
    s32 fields[7];
} Instruction;

/* These two are declared again in library.py. */
typedef struct {
    const Instruction *table;
    u64 instructions;
    const u64 *regions; /* [region, 2]: where each begins and ends, in order and without overlap */
    u64 region_count;
    u8 *files; /* [thread, file_bytes] */
    u64 file_bytes;
    u64 local_bytes;
    u64 shared_bytes;
    u64 threads;
    u64 order;
    u64 seed;
    u64 most_jumps;
} Launch;

typedef struct {
    const char *problem;
    s64 thread;
    s64 instruction;
    s64 other_instruction; /* of a race or a divergent barrier, or else -1 */
} Fault;

/* Time ticks at each barrier, and every access carries the tick of its thread's last barrier. */
typedef struct {
    const Instruction *at;
    u8 *file;
    u8 *local;
    u32 warp;
    u32 lane;
    u32 carry;
    u32 tick;
    u32 known[WARP]; /* a lane's accesses with a tick below this have happened before whatever this thread does */
    u32 mask;        /* of its last meeting within the warp */
    u32 released;    /* whether the meeting that it stopped at has taken place */
    u32 values[WARP];
    u32 votes;
} Thread;

static Launch launch;
static Fault fault;
static jmp_buf on_fault;
static Thread threads[MOST_WARPS * WARP];
static Thread *current;
static u32 ready[MOST_WARPS];
static u32 waiting_in_warp[MOST_WARPS];
static u32 gone[MOST_WARPS];
static u32 offered[MOST_WARPS][WARP];
static struct {
    const Instruction *at;
    u32 arrived;
    u32 votes;
} block_barrier;
static u32 now;
static u32 block_began;
static u32 block_met;

static _Noreturn __attribute__((cold)) void fail(const char *problem, const Instruction *at, const Instruction *other) {
    fault = (Fault){problem, current - threads, at - launch.table, other ? other - launch.table : -1};
    longjmp(on_fault, 1);
}

/* Knuth's linear congruential generator. */
static inline u32 draw(void) {
    launch.seed = launch.seed * 6364136223846793005ULL + 1442695040888963407ULL;
    return launch.seed >> 32;
}

static inline u32 warps(void) {
    return (launch.threads + WARP - 1) / WARP;
}

static inline u32 lanes_of(u32 warp) {
    return low_bits(launch.threads - warp * WARP);
}

/* Return a thread that can run, or NULL. */
static Thread *next_thread(void) {
    u32 count = warps();
    u32 random = launch.order == RANDOM ? draw() : 0;
    u32 first = (random >> 16) * count >> 16;
    for (u32 step = 0; step < count; step++) {
        u32 warp = first + step < count ? first + step : first + step - count;
        if (launch.order == BACKWARD) warp = count - 1 - warp;
        if (!ready[warp]) continue;
        if (launch.order == BACKWARD) return threads + warp * WARP + bit_length(ready[warp]) - 1;
        u32 from_random_lane = ready[warp] & ~0U << random % WARP;
        return threads + warp * WARP + __builtin_ctz(from_random_lane ? from_random_lane : ready[warp]);
    }
    return NULL;
}

static void leave(Thread *thread) {
    ready[thread->warp] &= ~(1U << thread->lane);
    gone[thread->warp] |= 1U << thread->lane;
}

/* After a barrier, each of its threads knows all that any of them knew. */
static void order_memory(Thread *warp, u32 mask) {
    u32 known[WARP] = {0};
    now++;
    EACH_LANE(lane, mask) {
        for (int other = 0; other < WARP; other++) {
            known[other] = warp[lane].known[other] > known[other] ? warp[lane].known[other] : known[other];
        }
    }
    EACH_LANE(lane, mask) known[lane] = now;
    EACH_LANE(lane, mask) {
        memcpy(warp[lane].known, known, sizeof known);
        warp[lane].tick = now;
    }
}

/* Wait for the threads of a mask. The last to come gives all of them everyone's values, and lets them go on. */
static void meet_in_warp(Thread *thread, u32 mask, u32 value, enum Ordering ordering) {
    Thread *warp = thread - thread->lane;
    if (!(mask >> thread->lane & 1)) fail("a thread is not in its own mask", thread->at, NULL);
    if (mask & ~lanes_of(thread->warp)) fail("a mask names a thread that the block lacks", thread->at, NULL);
    thread->mask = mask;
    offered[thread->warp][thread->lane] = value;
    ready[thread->warp] &= ~(1U << thread->lane);
    waiting_in_warp[thread->warp] |= 1U << thread->lane;
    if (mask & ~waiting_in_warp[thread->warp]) return;
    u32 votes = 0;
    EACH_LANE(lane, mask) {
        if (warp[lane].mask != mask) return; /* it must first meet others */
        if (warp[lane].at != thread->at) fail("a divergent barrier", thread->at, warp[lane].at);
        votes |= (offered[thread->warp][lane] & 1) << lane;
    }
    EACH_LANE(lane, mask) {
        warp[lane].released = 1;
        warp[lane].votes = votes;
        memcpy(warp[lane].values, offered[thread->warp], sizeof offered[0]);
    }
    if (ordering == ORDERS_MEMORY) order_memory(warp, mask);
    waiting_in_warp[thread->warp] &= ~mask;
    ready[thread->warp] |= mask;
}

static inline u32 value_from(const Thread *thread, int source) {
    if (source < 0) return thread->values[thread->lane];
    if (!(thread->mask >> source & 1)) fail("a shuffle reads a thread outside its mask", thread->at, NULL);
    return thread->values[source];
}

static void meet_in_block(Thread *thread, u32 vote) {
    if (block_barrier.arrived && block_barrier.at != thread->at) {
        fail("a divergent barrier", thread->at, block_barrier.at);
    }
    block_barrier.at = thread->at;
    block_barrier.votes += vote;
    ready[thread->warp] &= ~(1U << thread->lane);
    if (++block_barrier.arrived < launch.threads) return;
    block_met = ++now;
    for (Thread *each = threads; each < threads + launch.threads; each++) {
        each->released = 1;
        each->votes = block_barrier.votes;
        each->tick = now;
    }
    for (u32 warp = 0; warp < warps(); warp++) ready[warp] = lanes_of(warp);
    memset(&block_barrier, 0, sizeof block_barrier);
}

/* When no thread can run, all must have left. */
static void check_all_gone(void) {
    for (u32 warp = 0; warp < warps(); warp++) {
        EACH_LANE(lane, lanes_of(warp) & ~gone[warp]) {
            current = threads + warp * WARP + lane;
            fail("a deadlock: a barrier waits for a thread that has left, or that waits elsewhere", current->at, NULL);
        }
    }
}
