-- The reply cache, which answers most viewers' requests without njs. njs loads its scripts again for every request,
-- which costs several times what nginx needs to send a playlist.
--
-- The cache decides nothing. It stores two things that edge.js has decided, and combines them:
--   A viewer  A token that was admitted, with the secret that gives its symbols. All workers share these entries.
--   A reply   The playlist or redirect for one path, with the addresses of all variants. Each worker keeps these
--             entries for at most FRESH_SECONDS, so edge.js still runs often enough to refresh the revocation list.
-- Viewers who have the same event, keys, CDN and kind of token form a *group*, and share their reply entries.
-- The cache checks the revocation list in every request. It never refuses a request itself. edge.js answers any request
-- that might have to be refused, and any unusual one.
local counting = require "counting"
local templates = require "template_file"

local FRESH_SECONDS = 0.25
local SHORTEST_TOKEN, ENOENT = 65, 2
-- An entry from reply_cache.js is some lines of text, and then bytes.
local LINE = "([^\n]*)\n"
local VIEWER, REPLY = "^" .. LINE:rep(7) .. "()", "^" .. LINE:rep(3) .. "()"

local var, viewers = ngx.var, ngx.shared.viewers
-- The replies by group and path, and when this table was last emptied.
local replies, emptied = {}, 0

-- Shared memory outlasts a reload of nginx, which may have changed the token keys.
viewers:flush_all()

-- Returns the key of the viewer's entry and the rest of the path, or nil if the URI does not start with a token.
local function split(uri)
    local slash = uri:find("/", 2, true)
    if slash and slash > SHORTEST_TOKEN then return ngx.sha1_bin(uri:sub(2, slash - 1)), uri:sub(slash) end
end

local function is_ordinary_request()
    local range, args = var.http_range, var.args
    return ngx.req.get_method() == "GET" and (not range or range == "bytes=0-")
        and not (var.http_if_match or var.http_if_unmodified_since or args and args:find("_HLS_", 1, true))
end

local function parse_viewer(entry)
    local group, account, counted_as, expires, start, count, row, secret_at = entry:match(VIEWER)
    return {
        group = group, account = account, counted_as = counted_as, expires = tonumber(expires),
        start = tonumber(start), count = tonumber(count), row = tonumber(row), secret = entry:sub(secret_at),
    }
end

local function parse_reply(entry)
    local kind, disk, spare, template_at = entry:match(REPLY)
    local template = kind ~= "origin" and templates.load(entry:sub(template_at))
    return { kind = kind, template = template, list_folders = { disk, spare ~= "" and spare or nil } }
end

-- Whether the account is in its file of the revocation list, which revocations.js describes, or that file is unreadable.
local function may_be_revoked(account, folders)
    for _, folder in ipairs(folders) do
        local file, _, error_number = io.open(folder .. "/" .. account:sub(1, 3), "rb")
        if file then
            local ids = file:read("*a")
            file:close()
            if not ids or ids:find(account, 1, true) then return true end
        elseif error_number ~= ENOENT then
            return true
        end
    end
    return false
end

local function remember(key, entry, seconds, stamps)
    -- Keep the entry for at least a second, because nginx takes a lifetime of 0 to mean for ever.
    viewers:set(key, entry, math.max(seconds, 1), stamps)
end

local function fresh_replies(now)
    if math.abs(now - emptied) >= FRESH_SECONDS then replies, emptied = {}, now end
    return replies
end

-- Returns the kind of reply and its text or path, or nil if edge.js must answer.
local function look_up()
    local uri, now = var.uri, ngx.now()
    local key, path = split(uri)
    if not key or not is_ordinary_request() then return nil end
    local entry, stamps = viewers:get(key)
    local viewer = entry and parse_viewer(entry)
    local reply = viewer and fresh_replies(now)[viewer.group .. " " .. path]
    if not reply then
        var.missed_uri, var.cached_group = uri, viewer and viewer.group or "-"
        return nil
    end
    if now >= viewer.expires or may_be_revoked(viewer.account, reply.list_folders) then return nil end
    local text = reply.kind == "origin" and path or templates.filled(reply.template, viewer)
    if not text then return nil end
    local new_stamps = counting.log_if_new(key, viewer, stamps or 0, now)
    if new_stamps then remember(key, entry, viewer.expires - now, new_stamps) end
    return reply.kind, text
end

local function store()
    local key, path = split(var.missed_uri)
    local viewer = var.new_viewer
    if viewer == "" then
        fresh_replies(ngx.now())[var.cached_group .. " " .. path] = parse_reply(var.new_reply)
    else
        remember(key, viewer, parse_viewer(viewer).expires - ngx.now())
    end
end

-- Calls a function of the cache. If it fails, the viewer is still served, and the `problems` log has the cause.
local function guarded(action)
    local succeeded, first, second = pcall(action)
    if succeeded then return first, second end
    var.problem = "the reply cache failed: " .. tostring(first)
end

local function answer()
    local kind, text = guarded(look_up)
    if kind == "origin" then return ngx.exec("/_origin" .. text) end
    if kind == "redirect" then return ngx.redirect(text) end
    if kind == "playlist" then
        ngx.header.content_length = #text
        ngx.print(text)
        return ngx.exit(ngx.HTTP_OK)
    end
end

return { answer = answer, store = function() guarded(store) end }
