-- Logging a cached viewer's request for the reporter, which counts each account's networks.
-- Logging every request would be too slow. So each request gets a *stamp*, which is a hash of the viewer's address and
-- the current 20-second period. The request is logged only if its stamp differs from the viewer's last two. Two are kept
-- because a phone may alternate between two addresses.
local PERIOD_SECONDS = 20
-- The number of different stamps. It is a prime under 2^15, so that two stamps fit in a cache entry's 32-bit flags.
local STAMPS = 32749

local var = ngx.var
local has_reporter

-- `stamps` holds the viewer's last two stamps in one number. Returns its new value if the request is logged.
local function log_if_new(key, viewer, stamps, now)
    -- $admitted exists only if a reporter runs.
    if has_reporter == nil then has_reporter = var.admitted ~= nil end
    if not has_reporter then return nil end
    -- The key's first byte makes the viewers' periods start at different times.
    local address, stamp = var.binary_remote_addr, math.floor(now / PERIOD_SECONDS + key:byte() / 256)
    for at = 1, #address do stamp = (256 * stamp + address:byte(at)) % STAMPS end
    local last = stamps % STAMPS
    if stamp == last or stamp == (stamps - last) / STAMPS then return nil end
    var.admitted = viewer.counted_as
    return last * STAMPS + stamp
end

return { log_if_new = log_if_new }
