-- Logging a cached viewer's request for the reporter, which counts each account's networks.
-- Logging every request would be too slow. So a request gets a *stamp*, a hash of its address and of the present period,
-- and is logged only if that differs from the viewer's last two stamps. A phone may alternate between two addresses.
local PERIOD_SECONDS, STAMPS = 20, 32749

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
