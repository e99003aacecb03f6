// Addresses at a CDN, in version 1:  <CDN>/_cdn/1/<tag>/<created>.<segment>[.<first>-<last>]/<event>/.../<file>
//   created      When the event was created, so that a new event of the same name gets different addresses.
//   segment      The segment's number, or `u` for an unmarked file.
//   first, last  A byte range, which the CDN caches as a file of its own. The whole file would hold other segments.
//   tag          An HMAC of the variant and of everything after the tag, which is called the resource.
// The variants' addresses differ only in their tags, and none can be computed from another.
import hashes from 'crypto';
import paths from 'paths.js';
import secrets from 'edge_secrets.js';

const PREFIX = '/_cdn/1/', TAG_LENGTH = 32, MOST_VARIANTS = 8;

// Returns the prefix of this viewer's addresses. An account always gets the same CDN, so that its playlists stay
// stable.
function baseFor(cdns, token) {
    const all = cdns.split(' ');
    return all[parseInt(token.account.slice(-6), 16) % all.length] + PREFIX;
}

// Returns the part of an address after the tag. `segment` is undefined for an unmarked file, and `range` for a whole
// file.
function resourceOf(created, segment, range, path) {
    return `/${created}.${segment === undefined ? 'u' : segment}${range ? `.${range}` : ''}${paths.encode(path)}`;
}

// The HMAC key is derived from the token's pattern key, so every edge that accepts a token also accepts its addresses.
function tagOf(keys, symbol, resource) {
    const mac = hashes.createHmac('sha256', `CDN address 1 ${keys.pattern}`);
    return mac.update(symbol + resource).digest('hex').slice(0, TAG_LENGTH);
}

// Returns the tags of the first `variants` variants, joined.
function tagsOf(keys, variants, resource) {
    let tags = '';
    for (let symbol = 0; symbol < variants; symbol++) tags += tagOf(keys, symbol, resource);
    return tags;
}

// Returns the parts of a CDN address, or undefined if the path is not one. `symbol` is undefined if the tag was not
// made with any of this edge's keys.
function parse(path) {
    const found = /\/_cdn\/1\/([0-9a-f]{32})\/(\d{1,15})\.(u|\d{1,10})(?:\.(\d{1,15}-\d{1,15}))?(\/.+)$/.exec(path);
    if (!found) return undefined;
    const segment = found[3] === 'u' ? undefined : Number(found[3]), range = found[4];
    const resource = resourceOf(found[2], found[3], range, found[5]);
    let symbol;
    Object.values(secrets.keys).forEach((keys) => {
        // All are tried, so that the time taken does not reveal the variant.
        for (let each = 0; each < MOST_VARIANTS; each++) if (areEqual(tagOf(keys, each, resource), found[1])) symbol = each;
    });
    return { created: Number(found[2]), segment, range, path: found[5], symbol };
}

// Compares two tags in constant time, so that timing does not reveal where they differ.
function areEqual(one, other) {
    let differences = 0;
    for (let at = 0; at < TAG_LENGTH; at++) differences |= one.charCodeAt(at) ^ other.charCodeAt(at);
    return !differences;
}

export default { TAG_LENGTH, baseFor, resourceOf, tagOf, tagsOf, parse };
