// Binary search in revocation ids that are stored sorted, with no separators.
const ID_LENGTH = 32;

// `ids` has a `count` and a function `at(index)`. Returns whether `id` was found, and the index where it is or would
// go.
function search(ids, id) {
    let low = 0;
    for (let high = ids.count; low < high;) {
        const middle = (low + high) >> 1, other = ids.at(middle);
        if (other === id) return { found: true, index: middle };
        if (other < id) low = middle + 1; else high = middle;
    }
    return { found: false, index: low };
}

function inBuffer(bytes) {
    const at = (index) => bytes.toString('utf8', index * ID_LENGTH, (index + 1) * ID_LENGTH);
    return { count: Math.floor(bytes.length / ID_LENGTH), at };
}

export default { ID_LENGTH, search, inBuffer };
