-- Filling in a template with a viewer's variants. template_file.js describes the format.
local ffi = require "ffi"
local symbols = require "symbols"

local VERSION, FIELDS, TAG_LENGTH = 2, 11, 32

local function load(bytes)
    local memory = ffi.new("char[?]", #bytes)
    ffi.copy(memory, bytes, #bytes)
    local numbers = ffi.cast("double *", memory)
    assert(numbers[0] == VERSION and numbers[1] == #bytes, "a template is damaged")
    local count, variants, segments = numbers[2], numbers[10], numbers + FIELDS
    local tags = ffi.cast("char *", segments + (variants + 1) * count)
    local text = tags + variants * TAG_LENGTH * count
    return {
        -- The pointers below are valid only while something refers to `memory`.
        memory = memory, count = count, variants = variants, lowest = numbers[8], highest = numbers[9],
        segments = segments, offsets = segments + count, levels = segments + 2 * count,
        tags = tags, text = text, length = #bytes - (text - memory),
    }
end

-- Returns the template's text with this viewer's variants, or nil if their token does not cover its segments.
local function filled(template, viewer)
    local chosen = symbols.of(viewer, template)
    if not chosen then return nil end
    -- Every tag is overwritten, so nothing of the last viewer remains.
    for at = 0, template.count - 1 do
        local tag = template.tags + (template.variants * at + chosen[at]) * TAG_LENGTH
        ffi.copy(template.text + template.offsets[at], tag, TAG_LENGTH)
    end
    return ffi.string(template.text, template.length)
end

return { load = load, filled = filled }
