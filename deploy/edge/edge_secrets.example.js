// Copy to /run/secrets/edge_secrets.js, readable by nginx alone.
export default {
    // TRACER_EDGE_TOKEN
    edgeToken: 'EDGE_TOKEN',
    // Keys by TRACER_TOKEN_KEY_ID. To rotate, add the new id here first, and keep the old one until its tokens expire.
    keys: {
        '1': {
            // TRACER_TOKEN_MAC_KEY, for HS256.
            mac: 'MAC_KEY',
            // For ES256: openssl pkey -in signing.pem -pubout -outform DER | base64 -w0
            publicKey: '',
            // TRACER_TOKEN_PATTERN_KEY
            pattern: 'PATTERN_KEY',
        },
    },
};
