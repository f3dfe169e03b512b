/* Prints a symbol's best bid and offer from the board whenever they change.
 *
 *     cc -O2 -o board_reader examples/board_reader.c
 *     ./board_reader SOCKET CHANNEL SYMBOL
 */

#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <time.h>

struct best {                 /* 88 bytes */
    uint64_t seq, ts;
    int64_t  bid_price;
    uint64_t bid_size;        /* 0: no bid */
    int64_t  ask_price;
    uint64_t ask_size;        /* 0: no ask */
    uint32_t bid_count;       /* orders at that price; 0 on a top-of-market feed */
    uint32_t ask_count;
    char     symbol[21];
    uint8_t  flags;           /* 1 stale, 2 open, 4 not open, 8 withdrawn */
    char     state;           /* as `state_code`, such as 'T'; 0 before any, which means halted */
    char     condition;       /* the quote condition on a top-of-market feed, or 0 */
    uint64_t recv_ts;         /* when message `seq` was received, in nanoseconds since 1970; 0 if unknown */
};

struct board {                /* at the start of the file */
    char     magic[8];        /* "ITTODBRD" */
    uint64_t version;         /* 1 */
    uint64_t row_size;        /* step by this: a later release may add fields at the end of a row */
    uint64_t rows_offset, capacity;
    uint64_t log_offset, log_size;
    uint64_t max_silence;     /* nanoseconds without a heartbeat after which the rows are stale */
    uint64_t heartbeat;       /* CLOCK_MONOTONIC in nanoseconds, written ten times a second */
    uint64_t staleness;       /* odd while the channel is stale; it only rises */
    uint64_t retired;         /* 1: ask for the board again */
    uint64_t count;           /* rows in use; it only rises */
    uint64_t relistings;      /* rises when a row changes its symbol or underlying, and is odd meanwhile */
    uint64_t ended;           /* 1 if the session is over */
    char     session[16];
    uint64_t log_begun, log_written, log_applied;
    uint64_t seq;             /* the last message applied */
    uint64_t channel_changes; /* rises when the daemon gains or loses a channel: ask again to have them all */
};

struct row {                  /* 136 bytes */
    uint32_t version;         /* odd while the row is being written */
    uint32_t index;           /* the row's own position */
    struct best best;         /* its stale flag is never set: use the header */
    int64_t  strike;
    int64_t  expiry;          /* days since 1970, or INT64_MIN */
    char     underlying[15];
    char     right;
    uint8_t  firm;            /* flags: 1 the bid is firm, 2 the ask is; there only if row_size is over 128 */
};

#define LOAD(field) __atomic_load_n(&(field), __ATOMIC_ACQUIRE)

static const struct board *open_board(const char *path, const char *channel) {
    struct sockaddr_un address = {AF_UNIX};
    strncpy(address.sun_path, path, sizeof address.sun_path - 1);
    int connection = socket(AF_UNIX, SOCK_STREAM, 0), file = -1;
    if (connect(connection, (struct sockaddr *)&address, sizeof address)) return NULL;
    dprintf(connection, "{\"op\":\"board\",\"channels\":[\"%s\"]}\n", channel);
    shutdown(connection, SHUT_WR);
    while (file < 0) {
        char text[4096];
        union { struct cmsghdr header; char space[CMSG_SPACE(sizeof file)]; } control;
        struct iovec part = {text, sizeof text};
        struct msghdr message = {NULL, 0, &part, 1, &control, sizeof control};
        if (recvmsg(connection, &message, 0) <= 0) return NULL;
        if (CMSG_FIRSTHDR(&message)) memcpy(&file, CMSG_DATA(&control.header), sizeof file);
    }
    struct stat facts;
    fstat(file, &facts);
    const struct board *board = mmap(NULL, facts.st_size, PROT_READ, MAP_SHARED, file, 0);
    return board != MAP_FAILED && board->version == 1 ? board : NULL;
}

static int is_abandoned(const struct board *board) {
    struct timespec now;
    uint64_t heartbeat = LOAD(board->heartbeat);
    clock_gettime(CLOCK_MONOTONIC, &now);
    return LOAD(board->retired) || now.tv_sec * 1000000000ULL + now.tv_nsec - heartbeat > board->max_silence;
}

/* Copies a whole row, and sets its stale flag. Returns 0 if the daemon has gone. */
static int read_row(const struct board *board, uint64_t index, struct row *copy) {
    const struct row *row = (const void *)((const char *)board + board->rows_offset + index * board->row_size);
    while (!is_abandoned(board)) {
        uint64_t staleness = LOAD(board->staleness);
        uint32_t version = LOAD(row->version);
        memcpy(copy, row, sizeof *copy);
        __atomic_thread_fence(__ATOMIC_ACQUIRE);
        if (version % 2 == 0 && version == LOAD(row->version) && staleness == LOAD(board->staleness)) {
            copy->best.flags |= staleness % 2;
            return 1;
        }
    }
    return 0;
}

int main(int count, char **arguments) {
    const struct board *board = count == 4 ? open_board(arguments[1], arguments[2]) : NULL;
    if (!board) return 1;
    struct row row;
    struct best shown = {0};
    for (uint64_t index = 0; read_row(board, index, &row);) {
        if (strncmp(row.best.symbol, arguments[3], sizeof row.best.symbol)) {
            index = index + 1 < LOAD(board->count) ? index + 1 : 0;
        } else if (memcmp(&row.best, &shown, sizeof shown)) {
            shown = row.best;
            printf("%lu at %ld, %lu at %ld%s\n", shown.bid_size, shown.bid_price, shown.ask_size, shown.ask_price,
                   shown.flags & 1 ? ", stale" : "");
            fflush(stdout);
        }
    }
    puts("stale: ask for the board again");
    return 0;
}
