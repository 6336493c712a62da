-- For wrk: sends the requests of a file in turn ("PATH TOKEN" a line) and prints a count of each status.
-- A second argument is the milliseconds that each connection rests between requests.

local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

function init(arguments)
  requests, statuses, turn = {}, {}, 0
  for line in io.lines(arguments[1]) do
    local path, token = line:match("(%S+) (%S+)")
    table.insert(requests, wrk.format("GET", path, {Host = wrk.headers.Host, Authorization = "Bearer " .. token}))
  end
  local rest = tonumber(arguments[2])
  if rest > 0 then
    delay = function() return rest end
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status)
  statuses[status] = (statuses[status] or 0) + 1
end

function done(summary)
  for _, thread in ipairs(threads) do
    for status, count in pairs(thread:get("statuses")) do
      print("tally", status, count)
    end
  end
  local errors = summary.errors
  print("tally", 0, errors.connect + errors.read + errors.write + errors.timeout)
end
