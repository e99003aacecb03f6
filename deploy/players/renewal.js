// Keeps a player on a valid window token, by rewriting each URL that it requests.
//
//   const session = await TokenSession.start(() => fetch('/my/token'), onRefused);
//
// `fetchToken` resolves to a Response with the token route's reply, from your own session service. Put `session.token`
// anywhere in the manifest's address. `onRefused` is called once if the account has been cut off.
const RETRY_MS = 2000;
// How many old tokens to recognise. The first is always kept, because a player may build URLs from the manifest's original URL.
const REMEMBERED = 20;
const FORBIDDEN = 403;
const SHAKA_RECOVERABLE = 1;

export class TokenSession {
    #fetchToken; #onRefused; #timer; #account; #checking; #stopped = false; #earlier = []; #stops = [];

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

    // Call the method for your player before it loads the stream.
    attachHlsJs(hls) {
        // With a CDN, a token under a rotated key gets other addresses for the same segments, which hls.js takes for a broken playlist.
        hls.config.ignorePlaylistParsingErrors = true;
        const theirs = hls.config.xhrSetup;
        hls.config.xhrSetup = (xhr, address) => {
            xhr.open('GET', this.rewrite(address), true);
            return theirs?.(xhr, this.rewrite(address));
        };
        for (const name of ['loader', 'pLoader', 'fLoader']) hls.config[name] &&= this.#retryingWithNewToken(hls.config[name]);
        this.#stops.push(() => hls.stopLoad());
    }

    attachDashJs(player) {
        player.addRequestInterceptor(async (request) => {
            // dash.js retries only three times, so wait here for the new token that a 403 made us request.
            await this.#checking;
            return Object.assign(request, { url: this.rewrite(request.url) });
        });
        player.addResponseInterceptor(async (response) => {
            this.#onResponse(response.status, response.request.url);
            return response;
        });
        this.#stops.push(() => player.reset());
    }

    attachShaka(player) {
        player.getNetworkingEngine().registerRequestFilter(async (type, request) => {
            // Shaka filters a retry before its back-off, so wait here for the new token that a 403 made us request.
            await this.#checking;
            request.uris = request.uris.map((address) => this.rewrite(address));
        });
        player.addEventListener('downloadfailed', (event) => {
            // Shaka treats a 403 as fatal. After a reissue, a retry succeeds because it has the new token.
            if (event.httpResponseCode === FORBIDDEN) event.error.severity = SHAKA_RECOVERABLE;
            this.#onResponse(event.httpResponseCode, event.request.uris[0]);
        });
        // Without this, Shaka would retry a 403 for ever.
        this.#stops.push(() => player.unload());
    }

    // A few 403s are a fatal error in hls.js. So its loader holds a 403 back, and repeats the request if a new token arrives.
    #retryingWithNewToken(Loader) {
        const session = this;
        return class extends Loader {
            #isCancelled = false;

            load(context, config, callbacks) {
                const onError = async (error, failed, xhr, stats) => {
                    if (error.code !== FORBIDDEN) return callbacks.onError(error, failed, xhr, stats);
                    await session.#onResponse(error.code, xhr?.responseURL);
                    if (this.#isCancelled) return;
                    if (session.#stopped) return callbacks.onError(error, failed, xhr, stats);
                    // The loader refuses to load again while it has a start time.
                    this.stats.loading.start = 0;
                    super.load(context, config, { ...callbacks, onError });
                };
                super.load(context, config, { ...callbacks, onError });
            }

            abort() {
                this.#isCancelled = true;
                super.abort();
            }

            destroy() {
                this.#isCancelled = true;
                super.destroy();
            }
        };
    }

    // After a reissue the edge refuses the old token, and the session service has a new one for the same viewer.
    async #onResponse(status, address) {
        if (status !== FORBIDDEN || this.#stopped) return;
        if (this.#checking || !this.#earlier.some((token) => address?.includes(token))) {
            const refused = this.#account;
            this.#checking ??= this.#renew().catch(() => {}).then(() => { this.#checking = undefined; });
            await this.#checking;
            if (this.#account === refused) this.#refuse();
        }
    }

    #refuse() {
        if (this.#stopped) return;
        this.stop();
        setTimeout(() => this.#stops.forEach((stop) => stop()));
        this.#onRefused();
    }

    async #renew() {
        const response = await this.#fetchToken();
        if (response.status === FORBIDDEN) this.#refuse();
        if (!response.ok) throw Error(`no token: status ${response.status}`);
        const reply = await response.json();
        if (this.token) this.#earlier.push(this.token);
        if (this.#earlier.length > REMEMBERED) this.#earlier.splice(1, 1);
        this.token = reply.token;
        this.#account = reply.revocation_id;
        // `renew_after` is half way through the token's life. Use a difference of times, in case this device's clock is wrong.
        this.#renewIn(1000 * (reply.expires - reply.renew_after));
    }

    #renewIn(milliseconds) {
        clearTimeout(this.#timer);
        if (!this.#stopped) this.#timer = setTimeout(() => this.#renew().catch(() => this.#renewIn(RETRY_MS)), milliseconds);
    }
}
