//! Each change is one script, whose keys share a hash tag. `Backend` says what each does.

use std::sync::LazyLock;

use redis::Script;

macro_rules! scripts {
    ($($name:ident = $text:literal;)*) => { $(pub(super) static $name: LazyLock<Script> = LazyLock::new(|| Script::new($text));)* };
}

scripts! {
    INSERT = "
        local epoch = redis.call('HGET', KEYS[1], 'epoch')
        if epoch and (ARGV[5] == '0' or tonumber(epoch) > tonumber(ARGV[2])) then return 0 end
        redis.call('DEL', KEYS[2])
        redis.call('HSET', KEYS[1], 'id', ARGV[1], 'epoch', ARGV[2], 'session', ARGV[3], 'floors', ARGV[4], 'owner', ARGV[6])
        for i = 7, #ARGV, 2 do redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1]) end
        return 1";

    CLAIM = "
        if redis.call('EXISTS', KEYS[1]) == 0 then return false end
        if (redis.call('HGET', KEYS[1], 'owner') or '0') ~= ARGV[2] then return false end
        redis.call('HSET', KEYS[1], 'owner', ARGV[3])
        if redis.call('HINCRBY', KEYS[1], 'epoch', 1) < tonumber(ARGV[1]) then
            redis.call('HSET', KEYS[1], 'epoch', ARGV[1])
        end
        local text = redis.call('HMGET', KEYS[1], 'id', 'epoch', 'session', 'floors')
        return {text[1] or '0', text[2], text[3] or '', text[4] or '', redis.call('HGETALL', KEYS[2])}";

    WRITE = "
        local lease = redis.call('HMGET', KEYS[1], 'id', 'epoch')
        if lease[2] and tonumber(lease[2]) > tonumber(ARGV[2]) then return 'fenced' end
        if ARGV[3] == 'delete' then
            redis.call('DEL', KEYS[1], KEYS[2])
            return 'done'
        end
        if lease[1] ~= ARGV[1] or lease[2] ~= ARGV[2] then return 'missing' end
        redis.call('HSET', KEYS[1], ARGV[3], ARGV[4])
        if ARGV[6] then redis.call('HSET', KEYS[2], ARGV[5], ARGV[6])
        elseif ARGV[5] then redis.call('HDEL', KEYS[2], ARGV[5]) end
        return 'done'";

    BEAT = "
        if redis.call('ZSCORE', KEYS[2], ARGV[1]) then return false end
        local unused = redis.call('EXISTS', KEYS[1], KEYS[2]) == 0
        local intact = (redis.call('HGET', KEYS[1], ARGV[1]) or '') == ARGV[2]
        redis.call('HSET', KEYS[1], ARGV[1], intact and ARGV[3] or ARGV[4])
        local gone = {}
        for i = 5, #ARGV do
            if redis.call('ZSCORE', KEYS[2], ARGV[i]) then table.insert(gone, ARGV[i]) end
        end
        return {intact and 1 or 0, unused and 1 or 0, redis.call('HGETALL', KEYS[1]), gone}";

    BURY = "
        if ARGV[4] and (redis.call('HGET', KEYS[1], ARGV[1]) or '') ~= ARGV[4] then return 0 end
        redis.call('HDEL', KEYS[1], ARGV[1])
        redis.call('ZADD', KEYS[2], 'NX', ARGV[2], ARGV[1])
        redis.call('ZREMRANGEBYRANK', KEYS[2], 0, -1 - tonumber(ARGV[3]))
        return 1";

    EDIT_DIRECTORY = "
        if (redis.call('GET', KEYS[3]) or '0') ~= ARGV[1] then return 0 end
        for i = 4, #ARGV, 3 do
            local key = KEYS[tonumber(ARGV[i])]
            if ARGV[i + 2] == '' then redis.call('HDEL', key, ARGV[i + 1])
            else redis.call('HSET', key, ARGV[i + 1], ARGV[i + 2]) end
        end
        redis.call('SET', KEYS[3], ARGV[2])
        if ARGV[3] == '' then redis.call('DEL', KEYS[4])
        else
            redis.call('RPUSH', KEYS[4], ARGV[3])
            redis.call('LTRIM', KEYS[4], -64, -1)
        end
        return 1";

    MOVE_HOME = "
        local home = redis.call('HGET', KEYS[1], ARGV[1]) or ''
        if home ~= ARGV[2] then return home == ARGV[3] and 1 or 0 end
        if ARGV[3] == '' then redis.call('HDEL', KEYS[1], ARGV[1]) else redis.call('HSET', KEYS[1], ARGV[1], ARGV[3]) end
        return 1";
}
