"""Turns records of state, such as books, into NATS's PUB commands. They are nearly all that the bridge carries."""

cimport cython
from libc.stdint cimport uint64_t
from libc.stdio cimport sprintf
from libc.string cimport memcpy, strlen, strncmp, strstr

cdef enum:
    OSI_LENGTH = 21
    ROOT_LENGTH = 6
    SYMBOL_KEY_LENGTH = 11
    SEQ_KEY_LENGTH = 8
    MOST_STEMS = 1 << 16  # Past this, all are forgotten.

cdef const char* INSTRUMENT = b'{"type":"instrument"'
cdef const char* UNDERLYING_KEY = b',"underlying":'
cdef const char* SYMBOL_KEY = b',"symbol":"'
cdef const char* SEQ_KEY = b'","seq":'


cdef inline bint is_plain(char letter) noexcept:
    return c'A' <= letter <= c'Z' or c'a' <= letter <= c'z' or c'0' <= letter <= c'9' or letter in b' _-'


cdef inline uint64_t number_at(const char* digits) noexcept:
    cdef uint64_t value = 0
    while c'0' <= digits[0] <= c'9':
        value = value * 10 + (digits[0] - c'0')
        digits += 1
    return value


cdef inline Py_ssize_t plain_symbol_length(const char* symbol) noexcept:
    """0 unless it needs no escaping but of its spaces, and `seq` follows it. A bytes object ends with a zero byte."""
    cdef Py_ssize_t length = 0
    while length < OSI_LENGTH and is_plain(symbol[length]):
        length += 1
    return length if strncmp(symbol + length, SEQ_KEY, SEQ_KEY_LENGTH) == 0 else 0


cdef int add_command(list pieces, bytes stem, const char* symbol, Py_ssize_t length, bytes line) except -1:
    cdef char ending[3 * OSI_LENGTH + 32]  # of the command's first line
    cdef char* end = ending
    cdef char letter
    for letter in symbol[:length]:
        if letter == c' ':
            memcpy(end, b"%20", 3)
            end += 3
        else:
            end[0] = letter
            end += 1
    end += sprintf(end, b" %zd\r\n", len(line))
    pieces.extend((b"PUB ", stem, ending[:end - ending], line, b"\r\n"))
    return 0


cdef inline bint is_same_value(const char* one, const char* other) noexcept:
    """Each is a key and its value. A quote inside a value is escaped, so only the next key can start with ,"."""
    cdef const char* end = strstr(one + 1, b',"')
    return end != NULL and strncmp(one, other, end - one + 2) == 0


def distinct_listings(list lines not None):
    cdef list distinct = []
    cdef bytes line
    cdef const char* symbol
    cdef const char* underlying
    cdef const char* earlier_symbol = b""
    cdef const char* earlier_underlying = b""
    for line in lines:
        if strncmp(line, INSTRUMENT, strlen(INSTRUMENT)):
            continue
        symbol = strstr(line, SYMBOL_KEY)
        underlying = strstr(line, UNDERLYING_KEY)
        if symbol == NULL or underlying == NULL:
            continue
        symbol += SYMBOL_KEY_LENGTH
        if plain_symbol_length(symbol) != OSI_LENGTH:
            distinct.append(line)
            earlier_symbol = b""
        elif strncmp(symbol, earlier_symbol, ROOT_LENGTH) or not is_same_value(underlying, earlier_underlying):
            distinct.append(line)
            earlier_symbol = symbol
            earlier_underlying = underlying
    return distinct


@cython.final
cdef class StatePacker:
    cdef object stem_of
    cdef dict stems  # by the start of a record, as far as the root of its symbol
    cdef readonly uint64_t packed

    def __cinit__(self, stem_of):
        self.stem_of = stem_of
        self.stems = {}

    def forget(self):
        self.stems.clear()

    cdef tuple stem_for(self, bytes line, const char* symbol, Py_ssize_t length):
        cdef const char* text = line
        # Any other symbol is taken with its closing quote, so that it cannot be mistaken for a root.
        cdef bytes start = text[:symbol - text + (ROOT_LENGTH if length == OSI_LENGTH else length + 1)]
        if start not in self.stems:
            if len(self.stems) == MOST_STEMS:
                self.stems.clear()
            self.stems[start] = self.stem_of(line)
        return self.stems[start]

    def pack(self, list lines not None, Py_ssize_t at, Py_ssize_t most_bytes):
        cdef list pieces = []
        cdef dict seqs = {}
        cdef bytes line, stem
        cdef const char* symbol
        cdef Py_ssize_t length
        while at < len(lines):
            line = lines[at]
            symbol = strstr(line, SYMBOL_KEY)
            if symbol == NULL or len(line) > most_bytes:
                break
            symbol += SYMBOL_KEY_LENGTH
            length = plain_symbol_length(symbol)
            found = self.stem_for(line, symbol, length) if length else None
            if found is None:
                break
            channel, stem = found
            if stem:
                add_command(pieces, stem, symbol, length, line)
                seqs[channel] = number_at(symbol + length + SEQ_KEY_LENGTH)
                self.packed += 1
            at += 1
        return at, b"".join(pieces), seqs
