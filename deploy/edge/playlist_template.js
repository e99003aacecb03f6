// Turning a media playlist into a template, which holds all the work that is the same for every viewer.
// `text` is the playlist with variant A's CDN addresses. Each marked address has an entry in `offsets` (of its tag, in
// bytes), in `segments` and, for session tokens, entries in `levels`. `tags` has each variant's tag, A's first.
// A URI with no known segment number is left unchanged. The player then requests it from the edge, which redirects or
// returns an error.
import addresses from 'cdn_addresses.js';
import fromOrigin from 'lookup.js';
import pace from 'pace.js';
import paths from 'paths.js';
import symbols from 'symbols.js';

const LOOKUPS_AT_ONCE = 16;

// False for a master playlist, a playlist whose content depends on the request, or one whose URIs are not plain files.
function canBeTemplate(text) {
    return !/^#EXT-X-(STREAM-INF|I-FRAMES-ONLY|DEFINE|SERVER-CONTROL:.*CAN-(BLOCK-RELOAD=YES|SKIP-UNTIL))/m.test(text);
}

// `order` is described in playlists.js. `earlier` is the previous template's `memo`, which saves looking up its files
// again.
// `pause` is called often, and may return a promise to wait for.
async function build(r, order, text, earlier, pause) {
    const playlist = await parse(text, pause);
    // If the sequence numbers went back, the packager has restarted. Its names may now mean other segments, so ignore
    // the memo.
    const known = earlier && earlier.first <= playlist.first && earlier.end <= playlist.end ? earlier.places : {};
    const unknown = playlist.files.filter((each) => known[each.key] === undefined);
    const variants = unknown.length && await symbols.variantsOf(order.token);
    for (let at = 0; at < unknown.length; at += LOOKUPS_AT_ONCE) {
        const batch = unknown.slice(at, at + LOOKUPS_AT_ONCE);
        const found = await Promise.all(batch.map((each) => place(r, order, each, variants)));
        const marked = found.filter((each) => each && each.isMarked);
        if (order.isSession && marked.length) {
            const levels = await symbols.levelsOf(order.token, marked.map((each) => each.segment));
            marked.forEach((each, index) => { each.levels = levels.slice(index * (variants - 1), (index + 1) * (variants - 1)); });
        }
        batch.forEach((each, index) => { known[each.key] = found[index]; });
        await pause();
    }
    return await assemble(order.base, playlist, known, pause);
}

// Returns the parsed playlist. `files` are the media URIs, each with the text before it. Keys are left out, so that
// they still require a token.
// `first` and `end` are media sequence numbers, and `rest` is the text after the last file.
async function parse(text, pause) {
    const lines = text.split('\n'), first = Number((/^#EXT-X-MEDIA-SEQUENCE:(\d+)/m.exec(text) || [0, 0])[1]);
    const playlist = { files: [], first, end: first, rest: '', nextByte: {}, byteRange: undefined };
    for (let at = 0; at < lines.length; at++) {
        readLine(playlist, lines[at].trim());
        if (at % 128 === 127) await pause();
    }
    return playlist;
}

function readLine(playlist, line) {
    const tag = line.startsWith('#EXT-X-') && /^#EXT-X-(MAP|PART):(?:.*,)?URI="([^"]*)"/.exec(line);
    if (tag) {
        const range = /BYTERANGE="([\d@]+)"/.exec(line), bare = line.replace(/,BYTERANGE="[\d@]+"|BYTERANGE="[\d@]+",/, '');
        const start = bare.indexOf(`URI="${tag[2]}"`) + 'URI="'.length;
        playlist.rest += bare.slice(0, start);
        addFile(playlist, tag[1], tag[2], range && range[1]);
        playlist.rest = `${bare.slice(start + tag[2].length)}\n`;
    } else if (line.startsWith('#EXT-X-BYTERANGE:')) {
        playlist.byteRange = line.slice(line.indexOf(':') + 1);
    } else if (line.startsWith('#')) {
        playlist.rest += `${line}\n`;
    } else if (line) {
        addFile(playlist, '', line, playlist.byteRange);
        playlist.rest = '\n';
        playlist.byteRange = undefined;
        playlist.end++;
    }
}

// `kind` is the tag's name, or empty for a segment. A range with no offset starts where the last one of its kind ended.
function addFile(playlist, kind, uri, byteRange) {
    const file = { kind, uri, before: playlist.rest };
    if (byteRange) {
        const numbers = byteRange.split('@').map(Number), follows = numbers.length === 1 && kind !== 'MAP';
        const start = (follows ? playlist.nextByte[kind] : numbers[1]) || 0;
        playlist.nextByte[kind] = start + numbers[0];
        file.range = `${start}-${start + numbers[0] - 1}`;
        file.explicit = `${numbers[0]}@${start}`;
    }
    file.key = `${kind === 'MAP' ? '' : playlist.end} ${file.range} ${uri}`;
    playlist.files.push(file);
}

// Returns the file's resource, segment number and tags, or null if the edge must serve the file itself.
async function place(r, order, entry, variants) {
    const path = paths.resolve(order.folder, entry.uri), headers = { Range: entry.range && `bytes=${entry.range}` };
    if (!path || entry.range && !/^\d+-\d+$/.test(entry.range)) return null;
    let segment;
    try {
        const mark = pace.nearby(r, path[1], path[2], headers) || await fromOrigin(r, path[1], path[2], headers);
        segment = pace.segmentOf(r, path[2], mark, order.head, order.start);
    } catch (refusal) {
        if (!refusal.status) throw refusal;
        return null;
    }
    const isMarked = segment !== pace.UNMARKED, keys = order.token.keys;
    const resource = addresses.resourceOf(order.created, isMarked ? segment : undefined, entry.range, path[0]);
    return { resource, segment, isMarked, tags: addresses.tagsOf(keys, isMarked ? variants : 1, resource) };
}

async function assemble(base, playlist, known, pause) {
    const pieces = [], tags = [], offsets = [], segments = [], levels = [], places = {};
    let size = 0;
    for (let at = 0; at < playlist.files.length; at++) {
        const file = playlist.files[at], found = places[file.key] = known[file.key];
        const piece = file.before + (found ? base + found.tags.slice(0, addresses.TAG_LENGTH) + found.resource : asWritten(file));
        pieces.push(piece);
        size += Buffer.byteLength(piece);
        if (found && found.isMarked) {
            offsets.push(size - found.resource.length - addresses.TAG_LENGTH);
            segments.push(found.segment);
            (found.levels || [0]).forEach((level) => levels.push(level));
            tags.push(found.tags);
        }
        if (at % 64 === 63) await pause();
    }
    const memo = { first: playlist.first, end: playlist.end, places };
    return { text: pieces.join('') + playlist.rest, tags: tags.join(''), offsets, segments, levels, memo };
}

// Returns the file's original URI. A byte range gets an explicit offset, since the range before it may have become a
// CDN address.
function asWritten(file) {
    if (!file.range) return file.uri;
    return file.kind ? `${file.uri}",BYTERANGE="${file.explicit}` : `#EXT-X-BYTERANGE:${file.explicit}\n${file.uri}`;
}

export default { canBeTemplate, build };
