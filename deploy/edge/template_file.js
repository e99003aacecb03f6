// The file format of a playlist template, version 2. Every playlist request reads one, so it is laid out to need no
// parsing.
// It starts with doubles: eleven header fields (see `load`), the segments, the offsets and the levels. The tags and the
// text follow.
import fs from 'fs';
import addresses from 'cdn_addresses.js';

const VERSION = 2, FIELDS = 11;

// Returns the template, or undefined if it is missing, damaged or of another version. `bytes` is this request's own
// copy.
function load(path) {
    try {
        const bytes = fs.readFileSync(path), memory = bytes.buffer, head = new Float64Array(memory, 0, FIELDS), count = head[2];
        if (head[0] !== VERSION || head[1] !== bytes.length) return undefined;
        const variants = head[10], tagsAt = 8 * (FIELDS + (variants + 1) * count), template = {
            bytes, count, variants, tagsAt, textAt: tagsAt + variants * addresses.TAG_LENGTH * count,
            // When the origin's playlist was last read, and its modification time and size at that moment.
            checked: head[3], modified: head[4], size: head[5],
            isPlain: head[6], digest: head[7],
        };
        if (!count) return template;
        template.lowest = head[8];
        template.highest = head[9];
        template.segments = new Float64Array(memory, 8 * FIELDS, count);
        template.offsets = new Float64Array(memory, 8 * (FIELDS + count), count);
        template.levels = new Float64Array(memory, 8 * (FIELDS + 2 * count), (variants - 1) * count);
        return template;
    } catch (missingOrDamaged) {
        return undefined;
    }
}

// `built` comes from playlist_template.js, and is undefined for a playlist that is served as it is.
function encode(built, digest) {
    const segments = built ? built.segments : [], rest = Buffer.from(built ? built.tags + built.text : '');
    const variants = segments.length ? built.levels.length / segments.length + 1 : 2;
    const numbers = new Float64Array([
        VERSION, 8 * (FIELDS + (variants + 1) * segments.length) + rest.length, segments.length, 0, 0, 0, built ? 0 : 1, digest,
        segments.reduce((one, other) => Math.min(one, other), Infinity), segments.reduce((one, other) => Math.max(one, other), 0),
        variants,
    ].concat(segments, built ? built.offsets : [], built ? built.levels : []));
    return Buffer.concat([Buffer.from(numbers.buffer), rest]);
}

function stamp(bytes, checked, modified, size) {
    const head = new Float64Array(bytes.buffer, 0, FIELDS);
    head[3] = checked;
    head[4] = modified;
    head[5] = size;
}

export default { VERSION, load, encode, stamp };
