//! The Redis backend. A session's two keys share a hash tag, and each change is one script.

mod topology;

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use async_trait::async_trait;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, Script, ScriptInvocation};

use crate::backend::{Backend, Change, Entries, Text};
use crate::{Error, Lease};
use topology::{Connection, Topology};

/// The set of session names. It lies outside their hash tags, so it is written first and cleared last.
const INDEX: &str = "talkburst:sessions";
const LEADER: &str = "talkburst:leader";
const DIRECTORY: [&str; 2] = ["talkburst:{directory}:users", "talkburst:{directory}:groups"];

static INSERT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local epoch = redis.call('HGET', KEYS[1], 'epoch')
         if epoch and (ARGV[5] == '0' or tonumber(epoch) > tonumber(ARGV[2])) then return 0 end
         redis.call('DEL', KEYS[2])
         redis.call('HSET', KEYS[1], 'id', ARGV[1], 'epoch', ARGV[2], 'session', ARGV[3], 'floors', ARGV[4])
         for i = 6, #ARGV, 2 do redis.call('HSET', KEYS[2], ARGV[i], ARGV[i + 1]) end
         return 1",
    )
});

static CLAIM: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.call('EXISTS', KEYS[1]) == 0 then return false end
         local epoch = redis.call('HINCRBY', KEYS[1], 'epoch', 1)
         if epoch < tonumber(ARGV[1]) then
           redis.call('HSET', KEYS[1], 'epoch', ARGV[1])
           epoch = tonumber(ARGV[1])
         end
         local text = redis.call('HMGET', KEYS[1], 'session', 'floors')
         return {epoch, text[1] or '', text[2] or '', redis.call('HGETALL', KEYS[2])}",
    )
});

static WRITE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local lease = redis.call('HMGET', KEYS[1], 'id', 'epoch')
         if lease[2] and tonumber(lease[2]) > tonumber(ARGV[2]) then return 'fenced' end
         if ARGV[3] == 'delete' then
           redis.call('DEL', KEYS[1], KEYS[2])
           return 'done'
         end
         if lease[1] ~= ARGV[1] or lease[2] ~= ARGV[2] then return 'missing' end
         redis.call('HSET', KEYS[1], ARGV[3], ARGV[4])
         if ARGV[6] then redis.call('HSET', KEYS[2], ARGV[5], ARGV[6])
         elseif ARGV[5] then redis.call('HDEL', KEYS[2], ARGV[5]) end
         return 'done'",
    )
});

static SET_LEADER: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local mark = redis.call('GET', KEYS[1]) or ''
         if ARGV[3] and mark ~= ARGV[3] then return 0 end
         if not ARGV[3] and tonumber(mark:match('^%d+') or 0) > tonumber(ARGV[1]) then return 0 end
         redis.call('SET', KEYS[1], ARGV[1] .. ' ' .. ARGV[2])
         return 1",
    )
});

pub(crate) struct Redis {
    topology: Topology,
    /// Made when it is needed. A failure comes with its time.
    connection: tokio::sync::Mutex<Option<Result<Connection, (Error, Instant)>>>,
    disruptions: AtomicU64,
}

impl Redis {
    pub(crate) async fn connect(url: &str, ca: Option<&str>) -> Result<Self, Error> {
        let topology = Topology::new(url, ca).map_err(Error::Unavailable)?;
        let redis =
            Self { topology, connection: tokio::sync::Mutex::default(), disruptions: AtomicU64::new(0) };
        redis.ping().await?;
        Ok(redis)
    }

    /// A caller is told at once that Redis is down. Its next call tries again, and finds any new primary.
    async fn with<T, F: Future<Output = RedisResult<T>>>(
        &self,
        action: impl FnOnce(Connection) -> F,
    ) -> Result<T, Error> {
        let asked = Instant::now();
        let mut slot = self.connection.lock().await;
        // Those who have waited for an attempt share its failure, or the last would wait for them all.
        let known = slot.take().filter(|known| known.as_ref().err().is_none_or(|failure| failure.1 > asked));
        let state = match known {
            Some(known) => known,
            None => self.topology.connect().await.map_err(|error| (self.disrupted(&error), Instant::now())),
        };
        let (connection, disruptions) =
            (slot.insert(state).clone().map_err(|failure| failure.0)?, self.disruptions());
        drop(slot);
        let error = match action(connection).await {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        // The connection may have been replaced since.
        self.connection.lock().await.take_if(|_| self.disruptions() == disruptions);
        Err(self.disrupted(&error))
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        self.with(|mut connection: Connection| async move { command.query_async(&mut connection).await })
            .await
    }

    async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Error> {
        self.with(|mut connection: Connection| async move { script.invoke_async(&mut connection).await })
            .await
    }

    fn disrupted(&self, error: &RedisError) -> Error {
        self.disruptions.fetch_add(1, Relaxed);
        Error::Unavailable(format!("cannot use Redis at {}: {error}", self.topology.address))
    }

    async fn index(&self, command: &str, name: &str) -> Result<(), Error> {
        self.query(redis::cmd(command).arg(INDEX).arg(name)).await
    }
}

fn with_keys(script: &'static Script, name: &str) -> ScriptInvocation<'static> {
    // A brace in the name would move the hash tag.
    let tag = name.replace('%', "%25").replace('{', "%7B").replace('}', "%7D");
    let mut invocation = script.prepare_invoke();
    invocation.key(format!("talkburst:{{{tag}}}:session")).key(format!("talkburst:{{{tag}}}:participants"));
    invocation
}

#[async_trait]
impl Backend for Redis {
    async fn ping(&self) -> Result<(), Error> {
        self.query(&redis::cmd("PING")).await
    }

    async fn leader(&self) -> Result<String, Error> {
        self.query::<Option<String>>(redis::cmd("GET").arg(LEADER)).await.map(Option::unwrap_or_default)
    }

    async fn set_leader(&self, term: u64, word: &str, replace: Option<&str>) -> Result<bool, Error> {
        self.run(SET_LEADER.key(LEADER).arg(term).arg(word).arg(replace)).await
    }

    async fn directory(&self) -> Result<[Entries; 2], Error> {
        let mut directory = [Entries::new(), Entries::new()];
        for (key, entries) in DIRECTORY.iter().zip(&mut directory) {
            // In steps, so that no one reply runs into the timeout.
            let mut cursor = Some(0u64);
            while let Some(from) = cursor {
                let (next, found): (u64, Entries) =
                    self.query(redis::cmd("HSCAN").arg(key).arg(from).arg("COUNT").arg(1000)).await?;
                entries.extend(found);
                cursor = (next != 0).then_some(next);
            }
        }
        Ok(directory)
    }

    async fn edit_directory(&self, change: [Entries; 2]) -> Result<(), Error> {
        if change.iter().all(Entries::is_empty) {
            return Ok(());
        }
        let mut transaction = redis::pipe();
        for (key, entries) in DIRECTORY.iter().zip(&change) {
            for (field, text) in entries {
                transaction
                    .cmd(if text.is_some() { "HSET" } else { "HDEL" })
                    .arg(key)
                    .arg(field)
                    .arg(text)
                    .ignore();
            }
        }
        self.with(|mut connection| async move { transaction.atomic().exec_async(&mut connection).await })
            .await
    }

    async fn names(&self) -> Result<Vec<String>, Error> {
        self.query(redis::cmd("SMEMBERS").arg(INDEX)).await
    }

    fn disruptions(&self) -> u64 {
        self.disruptions.load(Relaxed)
    }

    async fn insert(&self, lease: &Lease, text: Text, replace: bool) -> Result<bool, Error> {
        self.index("SADD", &lease.name).await?;
        let mut script = with_keys(&INSERT, &lease.name);
        script
            .arg(lease.id.0)
            .arg(lease.epoch)
            .arg(text.session)
            .arg(text.floors)
            .arg(replace)
            .arg(text.participants);
        self.run(&script).await
    }

    async fn claim(&self, name: &str, at_least: u64) -> Result<Option<(u64, Text)>, Error> {
        let found: Option<(u64, String, String, BTreeMap<u32, String>)> =
            self.run(with_keys(&CLAIM, name).arg(at_least)).await?;
        if found.is_none() {
            self.index("SREM", name).await?;
        }
        Ok(found
            .map(|(epoch, session, floors, participants)| (epoch, Text { session, floors, participants })))
    }

    async fn write(&self, lease: &Lease, change: Change) -> Result<(), Error> {
        let mut script = with_keys(&WRITE, &lease.name);
        script.arg(lease.id.0).arg(lease.epoch);
        match &change {
            Change::Participant { session, id, text } => script.arg("session").arg(session).arg(id).arg(text),
            Change::Session(session) => script.arg("session").arg(session),
            Change::Floors(floors) => script.arg("floors").arg(floors),
            Change::Delete => script.arg("delete"),
        };
        match self.run::<String>(&script).await?.as_str() {
            "missing" => Err(Error::Missing),
            "fenced" => Err(Error::Fenced),
            _ if matches!(change, Change::Delete) => self.index("SREM", &lease.name).await,
            _ => Ok(()),
        }
    }
}
