-- wrk script. Arguments: a method, a path's prefix, a first number and a count. Sends one request
-- for each number, and exits with 0 once every one has had a 200.

local before, after, number, last, awaited

function init(args)
  local body = args[1] == "PUT" and "value" or nil
  before, after = wrk.format(args[1], args[2] .. "\0", nil, body):match("^(.*)%z(.*)$")
  awaited = tonumber(args[4])
  last = args[3] + awaited - 1
  -- wrk calls request() once to inspect it, and does not send that one.
  number = args[3] - 2
end

function request()
  number = number + 1
  -- Sending nothing leaves the connection waiting.
  return number <= last and before .. number .. after or ""
end

function response(status, _, body)
  if status ~= 200 then
    print("a request got " .. status .. ": " .. body)
    os.exit(1)
  end
  awaited = awaited - 1
  -- wrk itself would sleep out its duration.
  if awaited == 0 then os.exit(0) end
end

function done()
  print("the time ran out before every request had a response")
  os.exit(1)
end
