-- A cached viewer's symbols: 0 for A, 1 for B, and so on. This must give the same results as symbols.js, which decrypts the token.
local bit, ffi = require "bit", require "ffi"

-- OpenSSL, which nginx has already loaded.
ffi.cdef [[
    void *EVP_CIPHER_CTX_new(void);
    const void *EVP_aes_256_ecb(void);
    int EVP_EncryptInit_ex(void *context, const void *cipher, void *engine, const char *key, const char *iv);
    int EVP_EncryptUpdate(void *context, uint8_t *output, int *written, const uint8_t *input, int size);
]]
local C, BLOCK = ffi.C, 16
local context, written = C.EVP_CIPHER_CTX_new(), ffi.new("int[1]")
assert(C.EVP_EncryptInit_ex(context, C.EVP_aes_256_ecb(), nil, nil, nil) == 1, "OpenSSL has no AES")

local function from_window(viewer, template)
    if template.lowest < viewer.start or template.highest >= viewer.start + viewer.count then return nil end
    local chosen = {}
    for at = 0, template.count - 1 do
        local segment = template.segments[at]
        local byte = viewer.secret:byte(bit.rshift(segment % viewer.count, 3) + 1)
        chosen[at] = bit.band(bit.rshift(byte, 7 - segment % 8), 1)
    end
    return chosen
end

-- Writes a number as six big-endian bytes.
local function write_number(bytes, offset, number)
    for at = offset + 5, offset, -1 do
        bytes[at], number = number % 256, math.floor(number / 256)
    end
end

-- Version 1 of the derivation in tracer_service/tracing/code/keyed.py.
local function from_session(viewer, template)
    local size, lane, chosen = BLOCK * template.count, viewer.row % 8, {}
    local blocks = ffi.new("uint8_t[?]", size)
    for at = 0, template.count - 1 do
        write_number(blocks, BLOCK * at + 2, template.segments[at])
        write_number(blocks, BLOCK * at + 10, (viewer.row - lane) / 8)
    end
    assert(#viewer.secret == 32 and C.EVP_EncryptInit_ex(context, nil, nil, viewer.secret, nil) == 1, "AES refuses the key")
    assert(C.EVP_EncryptUpdate(context, blocks, written, blocks, size) == 1 and written[0] == size, "AES failed")
    local each = template.variants - 1
    for at = 0, template.count - 1 do
        local low, symbol = BLOCK * at + 2 * lane, 0
        local draw = blocks[low] + 256 * blocks[low + 1]
        -- The sign bit says whether the draw is below a level. A branch here could not be predicted.
        for level = at * each, at * each + each - 1 do symbol = symbol + bit.rshift(draw - template.levels[level], 31) end
        chosen[at] = symbol
    end
    return chosen
end

-- Returns the symbols of a template's segments, from index 0, or nil if one is outside the token's window.
local function of(viewer, template)
    if template.count == 0 then return {} end
    return (viewer.count and from_window or from_session)(viewer, template)
end

return { of = of }
