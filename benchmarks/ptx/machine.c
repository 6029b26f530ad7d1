/* Runs a launch, one block after another. Each thread is a coroutine, whose whole state is its register file and its
   place in the table of instructions. It runs until it must wait, or until a randomly chosen access to memory.

   translation.py writes forms.h, which has the code for each form of instruction that a module uses. */
#include "numbers.h"
#include "threads.h"
#include "races.h"
#include "memory.h"

#define LONGEST_TURN 32 /* accesses to memory, in the random order */

typedef union {
    u8 u8;
    u16 u16;
    u32 u32;
    u64 u64;
    s8 s8;
    s16 s16;
    s32 s32;
    s64 s64;
    f32 f32;
    f64 f64;
} Register;

#define FIELD(number) (at->fields[number])
#define R(number) (*(Register *)(file + FIELD(number)))
#define DISPATCH goto *forms[at->form]
#define FAIL(problem) fail(problem, at, NULL)
#define DIVISOR(value) ((value) ? (value) : (FAIL("a division by zero"), 1))
#define JUMP(target) \
    do { \
        if (!jumps_left--) FAIL("a block does not end"); \
        at = table + (target); \
        DISPATCH; \
    } while (0)
/* After either of these, the thread's next turn begins with the same instruction. */
#define MAY_PAUSE \
    if (!accesses_left--) { \
        thread->at = at; \
        return; \
    }
#define MEET(arrive) \
    if (!thread->released) { \
        thread->at = at; \
        arrive; \
        return; \
    } \
    thread->released = 0

static u64 jumps_left;

static void execute(Thread *thread) {
    const Instruction *const table = launch.table;
    const Instruction *at = thread->at;
    u8 *const file = thread->file;
    u64 accesses_left = launch.order == RANDOM ? 1 + draw() % LONGEST_TURN : UINT64_MAX;
#include "forms.h"
}

/* Return whether there was memory for it. Either way, end_launch must follow. */
int begin_launch(const Launch *given) {
    launch = *given;
    now = 0;
    return allocate_memory();
}

/* Return NULL if all is well. The caller has filled the register files. */
const Fault *run_block(void) {
    block_began = ++now;
    block_met = now;
    jumps_left = launch.most_jumps;
    clear_chip();
    memset(&block_barrier, 0, sizeof block_barrier);
    for (u32 number = 0; number < launch.threads; number++) {
        threads[number] = (Thread){
            .at = launch.table,
            .file = launch.files + number * launch.file_bytes,
            .local = locals + number * rounded_up(launch.local_bytes),
            .warp = number / WARP,
            .lane = number % WARP,
            .tick = now,
        };
    }
    for (u32 warp = 0; warp < warps(); warp++) {
        ready[warp] = lanes_of(warp);
        waiting_in_warp[warp] = 0;
        gone[warp] = 0;
    }
    if (setjmp(on_fault)) return &fault;
    while ((current = next_thread())) execute(current);
    check_all_gone();
    return NULL;
}

void end_launch(void) {
    free_memory();
}
