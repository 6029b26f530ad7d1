/* Finding races. Two accesses to a byte race if one of them writes, not both are atomic, and no chain of barriers
   leads from the first to the second. So a race is found whether or not this interleaving suffers from it. */

enum Access { READ, WRITE, ATOMIC };
enum { SEVERAL_WARPS = 0xFF };

/* The accesses of one kind that a later access may still race with. */
typedef struct {
    u32 tick; /* the latest of them, or 0 if there is none */
    u32 lanes;
    s32 instruction;
    u8 warp;
    u8 from_other_block;
    u8 atomic;
} Accesses;

typedef struct {
    Accesses writes;
    Accesses reads;
} History;

/* Memory has one history for each word of four bytes, until a smaller access gives the word one for each byte. */
typedef struct {
    History *words;
    History *bytes;
    u8 *is_split;
} Shadow;

/* Return the lanes of the current warp whose accesses may not have happened yet. */
static inline u32 unordered_lanes(const Accesses *past) {
    u32 lanes = past->lanes & ~(1U << current->lane);
    if (past->tick >= current->tick) return lanes;
    EACH_LANE(lane, lanes) {
        if (past->tick < current->known[lane]) lanes &= ~(1U << lane);
    }
    return lanes;
}

static inline int races_with(const Accesses *past) {
    if (!past->tick) return 0;
    if (past->from_other_block || past->tick < block_began) return 1;
    if (past->tick < block_met) return 0;
    return past->warp != current->warp || unordered_lanes(past);
}

/* Accesses that have happened before this one can be forgotten: whatever follows this one follows them too. */
static inline void add(Accesses *past, const Instruction *at) {
    if (past->tick && past->tick < block_began) past->from_other_block = 1;
    if (past->tick < block_met) {
        past->warp = current->warp;
        past->lanes = 0;
    } else if (past->warp != current->warp) {
        past->warp = SEVERAL_WARPS;
    } else {
        past->lanes = unordered_lanes(past);
    }
    past->lanes |= 1U << current->lane;
    past->instruction = at - launch.table;
    if (current->tick > past->tick) past->tick = current->tick;
}

static inline void note(History *history, enum Access access, const Instruction *at) {
    int both_atomic = access == ATOMIC && history->writes.atomic;
    if (!both_atomic && races_with(&history->writes)) {
        fail("a race with a write", at, launch.table + history->writes.instruction);
    }
    if (access == READ) {
        add(&history->reads, at);
        return;
    }
    if (races_with(&history->reads)) fail("a race with a read", at, launch.table + history->reads.instruction);
    if (!both_atomic) history->writes = (Accesses){.atomic = access == ATOMIC};
    add(&history->writes, at);
}

static void note_bytes(const Shadow *shadow, u64 offset, int size, enum Access access, const Instruction *at) {
    for (u64 byte = offset; byte < offset + size; byte++) {
        u64 word = byte / 4;
        if (!shadow->is_split[word]) {
            for (int part = 0; part < 4; part++) shadow->bytes[4 * word + part] = shadow->words[word];
            shadow->is_split[word] = 1;
        }
        note(shadow->bytes + byte, access, at);
    }
}

static inline void note_access(const Shadow *shadow, u64 offset, int size, enum Access access, const Instruction *at) {
    if (size < 4) {
        note_bytes(shadow, offset, size, access, at);
        return;
    }
    for (u64 word = offset / 4; word < (offset + size) / 4; word++) {
        if (shadow->is_split[word]) note_bytes(shadow, 4 * word, 4, access, at);
        else note(shadow->words + word, access, at);
    }
}
