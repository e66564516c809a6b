-- wrk script. Arguments: a header's name, a file with one value of it and a path on each line, and
-- a file with any body.

local requests = {}
local position = 0

-- Built in advance, because wrk shares its core with the origin.
function init(args)
  local body = io.open(args[3]):read("*a")
  for line in io.lines(args[2]) do
    local key, path = line:match("(%S+) (%S+)")
    wrk.headers[args[1]], wrk.path = key, path
    if body ~= "" then
      wrk.method, wrk.body = "POST", body:gsub("%$KEY", key)
    end
    requests[#requests + 1] = wrk.format()
  end
end

function request()
  position = position % #requests + 1
  return requests[position]
end

-- wrk counts statuses from 400 up. Seeing 3xx too would take a response() hook, which copies
-- every body; the origin sends none, and each proxy is checked for a 200 beforehand.
function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "seconds": %f, "p99_us": %d, "socket_errors": %d, "bad_statuses": %d}',
    summary.requests, summary.duration / 1e6, latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.timeout, errors.status))
end
