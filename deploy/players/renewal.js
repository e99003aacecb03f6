// Keeps a player on a valid windowed token, by rewriting each address that it asks for.
//
//   const session = await TokenSession.start(() => fetch('/my/token'), onRefused);
//
// `fetchToken` resolves to a Response with the token route's reply, from your own session service. Put `session.token`
// anywhere in the manifest's address. `onRefused` is called once if the account has been cut off.
const RETRY_MS = 2000;
// Besides the first: a player resolves addresses against the manifest that it last loaded.
const REMEMBERED = 20;
const FORBIDDEN = 403;

export class TokenSession {
    #fetchToken; #onRefused; #timer; #stopped = false; #earlier = []; #stops = [];

    static async start(fetchToken, onRefused = () => {}) {
        const session = new TokenSession();
        session.#fetchToken = fetchToken;
        session.#onRefused = onRefused;
        await session.#renew();
        return session;
    }

    rewrite(address) {
        return this.#earlier.reduce((text, token) => text.replace(token, this.token), address);
    }

    stop() {
        this.#stopped = true;
        clearTimeout(this.#timer);
    }

    // Call each of these before the player loads the stream.
    attachHlsJs(hls) {
        const theirs = hls.config.xhrSetup;
        hls.config.xhrSetup = (xhr, address) => {
            xhr.open('GET', this.rewrite(address), true);
            xhr.addEventListener('load', () => this.#heard(xhr.status));
            return theirs?.(xhr, this.rewrite(address));
        };
        this.#stops.push(() => hls.stopLoad());
    }

    attachDashJs(player) {
        player.addRequestInterceptor(async (request) => Object.assign(request, { url: this.rewrite(request.url) }));
        player.addResponseInterceptor(async (response) => {
            this.#heard(response.status);
            return response;
        });
        this.#stops.push(() => player.reset());
    }

    attachShaka(player) {
        player.getNetworkingEngine().registerRequestFilter((type, request) => {
            request.uris = request.uris.map((address) => this.rewrite(address));
        });
        player.addEventListener('downloadfailed', (event) => this.#heard(event.httpResponseCode));
        // Left alone, it would retry a 403 for ever.
        this.#stops.push(() => player.unload());
    }

    #heard(status) {
        if (status !== FORBIDDEN || this.#stopped) return;
        this.stop();
        setTimeout(() => this.#stops.forEach((stop) => stop()));
        this.#onRefused();
    }

    async #renew() {
        const response = await this.#fetchToken();
        this.#heard(response.status);
        if (!response.ok) throw Error(`no token: status ${response.status}`);
        const reply = await response.json();
        if (this.token) this.#earlier.push(this.token);
        if (this.#earlier.length > REMEMBERED) this.#earlier.splice(1, 1);
        this.token = reply.token;
        // `renew_after` is half way. As a difference, it needs no right clock on this device.
        this.#renewIn(1000 * (reply.expires - reply.renew_after));
    }

    #renewIn(milliseconds) {
        if (!this.#stopped) this.#timer = setTimeout(() => this.#renew().catch(() => this.#renewIn(RETRY_MS)), milliseconds);
    }
}
