//! The Redis backend. A session's two keys share a hash tag, and each change is one script.

mod scripts;
mod topology;

use std::collections::BTreeMap;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use async_trait::async_trait;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, Script, ScriptInvocation};
use talkburst_machines::{SessionId, Time};

use crate::backend::{Backend, Change, Entries, Roll, Text};
use crate::membership::MAX_GONE;
use crate::{Error, Lease, Node, epoch_at};
use topology::{Connection, Topology};

/// Users, groups, the revision and the log.
const DIRECTORY: [&str; 4] = [
    "talkburst:{directory}:users",
    "talkburst:{directory}:groups",
    "talkburst:{directory}:revision",
    "talkburst:{directory}:log",
];

pub(crate) struct Redis {
    /// What its keys start with.
    prefix: &'static str,
    topology: Topology,
    /// Made when it is needed. A failure comes with its time.
    connection: tokio::sync::Mutex<Option<Result<Connection, (Error, Instant)>>>,
    disruptions: AtomicU64,
}

impl Redis {
    pub(crate) async fn connect(url: &str, ca: Option<&str>, prefix: &'static str) -> Result<Self, Error> {
        let topology = Topology::new(url, ca).map_err(Error::Unavailable)?;
        let redis = Self {
            prefix,
            topology,
            connection: tokio::sync::Mutex::default(),
            disruptions: AtomicU64::new(0),
        };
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

    fn key(&self, rest: &str) -> String {
        format!("{}:{rest}", self.prefix)
    }

    /// The set of names lies outside their hash tags, so it is written first and cleared last.
    async fn index(&self, command: &str, name: &str) -> Result<(), Error> {
        self.query(redis::cmd(command).arg(self.key("sessions")).arg(name)).await
    }

    /// Another instance may have made a session of that name since this one was deleted.
    async fn unindex(&self, name: &str) -> Result<(), Error> {
        self.index("SREM", name).await?;
        if self.owner(name).await?.is_some() { self.index("SADD", name).await } else { Ok(()) }
    }

    fn session_keys(&self, name: &str) -> [String; 2] {
        // A brace in the name would move the hash tag.
        let tag = name.replace('%', "%25").replace('{', "%7B").replace('}', "%7D");
        ["session", "participants"].map(|part| self.key(&format!("{{{tag}}}:{part}")))
    }

    fn with_keys(&self, script: &'static Script, name: &str) -> ScriptInvocation<'static> {
        script.key(&self.session_keys(name))
    }

    fn with_instances(&self, script: &'static Script) -> ScriptInvocation<'static> {
        script.key(&[self.key("{instances}:present"), self.key("{instances}:gone")])
    }
}

#[async_trait]
impl Backend for Redis {
    async fn ping(&self) -> Result<(), Error> {
        self.query(&redis::cmd("PING")).await
    }

    async fn beat(
        &self,
        node: Node,
        before: &str,
        entries: &[String; 2],
        known: &[Node],
    ) -> Result<Option<Roll>, Error> {
        let known: Vec<u64> = known.iter().map(|node| node.0).collect();
        let found: Option<(bool, bool, BTreeMap<u64, String>, Vec<u64>)> = self
            .run(self.with_instances(&scripts::BEAT).arg(node.0).arg(before).arg(entries).arg(known))
            .await?;
        Ok(found.map(|(is_intact, is_unused, entries, gone)| {
            self.disruptions.fetch_add((!is_intact).into(), Relaxed);
            Roll {
                entries: entries.into_iter().map(|(id, entry)| (Node(id), entry)).collect(),
                gone: gone.into_iter().map(Node).collect(),
                is_unused,
            }
        }))
    }

    async fn bury(&self, node: Node, entry: Option<&str>) -> Result<bool, Error> {
        self.run(
            self.with_instances(&scripts::BURY)
                .arg(node.0)
                .arg(epoch_at(Time::now()))
                .arg(MAX_GONE)
                .arg(entry),
        )
        .await
    }

    async fn owner(&self, name: &str) -> Result<Option<Node>, Error> {
        let (epoch, owner): (Option<String>, Option<u64>) = self
            .query(redis::cmd("HMGET").arg(&self.session_keys(name)[0]).arg("epoch").arg("owner"))
            .await?;
        Ok(epoch.map(|_| Node(owner.unwrap_or(0))))
    }

    async fn home(&self, user: &str) -> Result<Option<String>, Error> {
        self.query(redis::cmd("HGET").arg(self.key("homes")).arg(user)).await
    }

    async fn move_home(&self, user: &str, from: &str, to: &str) -> Result<bool, Error> {
        self.run(scripts::MOVE_HOME.key(self.key("homes")).arg(user).arg(from).arg(to)).await
    }

    async fn directory_revision(&self) -> Result<u64, Error> {
        self.query::<Option<u64>>(redis::cmd("GET").arg(DIRECTORY[2])).await.map(Option::unwrap_or_default)
    }

    async fn directory(&self, keys: Option<&[Vec<String>; 2]>) -> Result<[Entries; 2], Error> {
        let mut directory = [Entries::new(), Entries::new()];
        // In steps, so that no one reply runs into the timeout.
        for (index, entries) in directory.iter_mut().enumerate() {
            for some in keys.iter().flat_map(|keys| keys[index].chunks(1000)) {
                let found: Vec<Option<String>> =
                    self.query(redis::cmd("HMGET").arg(DIRECTORY[index]).arg(some)).await?;
                entries.extend(some.iter().cloned().zip(found));
            }
            let mut cursor = keys.is_none().then_some(0u64);
            while let Some(from) = cursor {
                let (next, found): (u64, Entries) = self
                    .query(redis::cmd("HSCAN").arg(DIRECTORY[index]).arg(from).arg("COUNT").arg(1000))
                    .await?;
                entries.extend(found);
                cursor = (next != 0).then_some(next);
            }
        }
        Ok(directory)
    }

    async fn directory_log(&self) -> Result<Vec<String>, Error> {
        self.query(redis::cmd("LRANGE").arg(DIRECTORY[3]).arg(0).arg(-1)).await
    }

    async fn edit_directory(
        &self,
        (from, to): (u64, u64),
        change: [Entries; 2],
        logged: Option<String>,
    ) -> Result<bool, Error> {
        let mut script = scripts::EDIT_DIRECTORY.key(&DIRECTORY);
        script.arg(from).arg(to).arg(logged.unwrap_or_default());
        for (key, entries) in (1..).zip(change) {
            entries
                .into_iter()
                .for_each(|(field, text)| _ = script.arg(key).arg(field).arg(text.unwrap_or_default()));
        }
        self.run(&script).await
    }

    async fn names(&self) -> Result<Vec<String>, Error> {
        self.query(redis::cmd("SMEMBERS").arg(self.key("sessions"))).await
    }

    fn disruptions(&self) -> u64 {
        self.disruptions.load(Relaxed)
    }

    async fn insert(&self, lease: &Lease, owner: Node, text: Text, replace: bool) -> Result<bool, Error> {
        self.index("SADD", &lease.name).await?;
        let mut script = self.with_keys(&scripts::INSERT, &lease.name);
        script
            .arg(lease.id.0)
            .arg(lease.epoch)
            .arg(text.session)
            .arg(text.floors)
            .arg(replace)
            .arg(owner.0)
            .arg(text.participants);
        let is_stored = self.run(&script).await?;
        // Another instance may have found the name without a session, and taken it out.
        self.index("SADD", &lease.name).await.map(|()| is_stored)
    }

    async fn claim(
        &self,
        name: &str,
        (from, to): (Node, Node),
        at_least: u64,
    ) -> Result<Option<(Lease, Text)>, Error> {
        type Found = (u64, u64, String, String, BTreeMap<u32, String>);
        let found: Option<Found> =
            self.run(self.with_keys(&scripts::CLAIM, name).arg(at_least).arg(from.0).arg(to.0)).await?;
        if found.is_none() && self.owner(name).await?.is_none() {
            self.unindex(name).await?;
        }
        Ok(found.map(|(id, epoch, session, floors, participants)| {
            (
                Lease { name: name.to_owned(), id: SessionId(id), epoch },
                Text { session, floors, participants },
            )
        }))
    }

    async fn write(&self, lease: &Lease, change: Change) -> Result<(), Error> {
        let mut script = self.with_keys(&scripts::WRITE, &lease.name);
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
            _ if matches!(change, Change::Delete) => self.unindex(&lease.name).await,
            _ => Ok(()),
        }
    }
}

/// What the log would say of the Redis at this URL, or why that is none.
#[cfg(feature = "fuzzing")]
pub fn shown_address(url: &str) -> Result<String, String> {
    Topology::new(url, None).map(|topology| topology.address)
}
