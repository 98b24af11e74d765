//! Saving what a participant hears: a file for each stream of each burst.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use talkburst_wire::Ssrc;

use super::names;
use super::reorder::Reorder;
use super::sink::Sink;
use crate::{Codec, Error, Event, Media, Notification, StreamId, Talker};

/// How long a burst's packets may still arrive after the floor has moved on.
const LINGER: Duration = Duration::from_millis(200);
/// How long a source may be silent before its file is closed, if no floor message says so first.
const SILENCE: Duration = Duration::from_secs(6);
/// How far filled gaps may take a file ahead of the clock. False timestamps then cannot fill a disk.
const MAX_LEAD: Duration = Duration::from_secs(10);
/// How long written media may stay in memory.
const FLUSH_INTERVAL: Duration = Duration::from_millis(250);
/// The most files open at once.
const MAX_TRACKS: usize = 32;

/// One file.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Recording {
    /// Where it is.
    pub path: PathBuf,
    /// Who talked, unless Taken was lost.
    pub talker: Option<Talker>,
    /// Which stream it holds.
    pub stream: StreamId,
    /// When its first packet came.
    pub started: SystemTime,
    /// How long it plays.
    pub duration: Duration,
    /// How many packets it holds.
    pub packets: u64,
    /// How many were missing or unreadable.
    pub lost: u64,
}

/// Writes bursts into a folder as `0001-Ann.wav`, and so on. It never overwrites a file, and an open file
/// plays up to less than a second ago.
///
/// Give it every event, call [`poll`](Self::poll) after each and at [`deadline`](Self::deadline), and end with
/// [`finish`](Self::finish).
pub struct Recorder {
    folder: PathBuf,
    last_number: u32,
    /// Each floor's latest talker.
    talkers: HashMap<StreamId, Talker>,
    /// Oldest first.
    tracks: Vec<Track>,
}

/// One source on one stream, for one burst.
struct Track {
    ssrc: Ssrc,
    floor: Option<StreamId>,
    number: u32,
    codec: Codec,
    recording: Recording,
    sink: Sink,
    reorder: Reorder<Media>,
    next_timestamp: Option<u32>,
    ticks: u64,
    started: Instant,
    closes: Instant,
    flushes: Instant,
    /// The floor has moved on.
    ended: bool,
}

impl Recorder {
    /// The codecs of a stream that can be written.
    pub fn codecs(stream: StreamId) -> Vec<Codec> {
        let amr = ["amr", "amr;octet-align=0", "amr-wb", "amr-wb;octet-align=0"];
        super::codecs(&match stream.kind() {
            "audio" => [&["opus", "pcmu", "pcma", "g722", "gsm", "evrc", "EVRC0/8000"], &amr[..]].concat(),
            _ => vec!["h264", "h264;packetization-mode=0"],
        })
    }

    /// Creates the folder if need be. Numbering goes on from the files that are there.
    pub fn new(folder: &Path) -> Result<Self, Error> {
        let last_number = std::fs::create_dir_all(folder).and_then(|()| names::last_number(folder));
        Ok(Self {
            folder: folder.to_owned(),
            last_number: last_number.map_err(|error| Error::file(folder, error))?,
            talkers: HashMap::new(),
            tracks: Vec::new(),
        })
    }

    /// Takes an event that happened at `now`.
    pub fn handle(&mut self, event: &Event, now: Instant) -> Result<(), Error> {
        match event {
            Event::Media(media) => return self.handle_media(media, now),
            // Its inbox may share the folder, and so the numbers.
            Event::Message(_) => {
                self.last_number = self.last_number.max(names::last_number(&self.folder).unwrap_or(0))
            }
            Event::Floor(floor, Notification::Taken(talker)) => {
                self.end_burst(*floor, Some(talker), now);
                self.talkers.insert(*floor, talker.clone());
            }
            Event::Floor(floor, Notification::Idle | Notification::Granted { .. }) => {
                self.end_burst(*floor, None, now);
                // Without an SSRC, nothing would tie later media to this talker.
                self.talkers.retain(|id, talker| id != floor || talker.ssrc.is_some());
            }
            _ => {}
        }
        Ok(())
    }

    /// The files that are being written.
    pub fn open_files(&self) -> impl Iterator<Item = &Recording> {
        self.tracks.iter().map(|track| &track.recording)
    }

    /// When a file is next due to be flushed or closed.
    pub fn deadline(&self) -> Option<Instant> {
        self.tracks.iter().map(|track| track.closes.min(track.flushes)).min()
    }

    /// Closes the files of the bursts that are over.
    pub fn poll(&mut self, now: Instant) -> Result<Vec<Recording>, Error> {
        for track in self.tracks.iter_mut().filter(|track| track.flushes <= now) {
            track.flushes = now + FLUSH_INTERVAL;
            let flushed = track.write(false, now).and_then(|()| track.sink.flush());
            flushed.map_err(|error| Error::file(&track.recording.path, error))?;
        }
        self.tracks.extract_if(.., |track| track.closes <= now).map(|track| track.finish(now)).collect()
    }

    /// Closes every file.
    pub fn finish(self) -> Result<Vec<Recording>, Error> {
        self.tracks.into_iter().map(|track| track.finish(Instant::now())).collect()
    }

    fn end_burst(&mut self, floor: StreamId, next: Option<&Talker>, now: Instant) {
        for track in self.tracks.iter_mut().filter(|track| track.floor == Some(floor)) {
            let is_next = next.is_some_and(|next| next.ssrc == Some(track.ssrc));
            if is_next && !track.ended && track.recording.talker.is_none() {
                // Its media has overtaken its Taken.
                track.recording.talker = next.cloned();
            } else {
                track.closes = track.closes.min(if is_next { now } else { now + LINGER });
                track.ended = true;
            }
        }
    }

    fn handle_media(&mut self, media: &Media, now: Instant) -> Result<(), Error> {
        let takes = |track: &Track| {
            (track.ssrc, track.recording.stream) == (media.header.ssrc, media.stream)
                && track.codec == media.codec
                && track.closes > now
        };
        let index = match (self.tracks.iter().position(takes), Sink::extension(&media.codec)) {
            (Some(index), _) => index,
            (None, Some(extension)) if self.tracks.len() < MAX_TRACKS => {
                let track = self.open(media, extension, now)?;
                self.tracks.push(track);
                self.tracks.len() - 1
            }
            (None, _) => return Ok(()),
        };
        let track = &mut self.tracks[index];
        track.floor = media.floor;
        if !track.ended {
            track.closes = now + SILENCE;
        }
        track.reorder.push(media.header.sequence, media.clone(), now);
        track.write(false, now).map_err(|error| Error::file(&track.recording.path, error))
    }

    fn open(&mut self, media: &Media, extension: &str, now: Instant) -> Result<Track, Error> {
        // Taken names the source of the floor's first stream. Its other streams may have their own.
        let is_source = |talker: &Talker| {
            media.floor != Some(media.stream) || talker.ssrc.is_none_or(|ssrc| ssrc == media.header.ssrc)
        };
        let talker = media.floor.and_then(|floor| self.talkers.get(&floor)).cloned().filter(is_source);
        let name = names::talker(talker.as_ref());
        // The streams of one burst share a number.
        let sibling = self
            .tracks
            .iter()
            .find(|track| !track.ended && track.floor == media.floor && track.recording.talker == talker);
        let mut number = sibling.map_or(self.last_number.wrapping_add(1), |sibling| sibling.number);
        let (path, file) = loop {
            let path = self.folder.join(format!("{number:04}-{name}.{extension}"));
            self.last_number = self.last_number.max(number);
            match File::create_new(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => number = number.wrapping_add(1),
                file => break (path, file),
            }
        };
        Ok(Track {
            ssrc: media.header.ssrc,
            floor: media.floor,
            number,
            codec: media.codec.clone(),
            sink: file
                .and_then(|file| Sink::new(file, &media.codec))
                .map_err(|error| Error::file(&path, error))?,
            recording: Recording {
                path,
                talker,
                stream: media.stream,
                started: SystemTime::now(),
                duration: Duration::ZERO,
                packets: 0,
                lost: 0,
            },
            reorder: Reorder::default(),
            next_timestamp: None,
            ticks: 0,
            started: now,
            closes: now + SILENCE,
            flushes: now + FLUSH_INTERVAL,
            ended: false,
        })
    }
}

impl Track {
    fn write(&mut self, ending: bool, now: Instant) -> io::Result<()> {
        let rate = f64::from(self.codec.clock_rate());
        let room = ((now.saturating_duration_since(self.started) + MAX_LEAD).as_secs_f64() * rate) as u64;
        while let Some((media, lost)) = self.reorder.pop(ending, now) {
            // Timestamps show silence that was never sent, as well as loss.
            let timestamp = media.header.timestamp;
            let gap = self.next_timestamp.map_or(0, |expected| timestamp.wrapping_sub(expected));
            if gap.cast_signed() > 0 && self.ticks + u64::from(gap) <= room {
                self.ticks += u64::from(self.sink.fill(gap)?);
            }
            let ticks = self.sink.write(&media.payload, lost > 0)?;
            self.ticks += u64::from(ticks.unwrap_or(0));
            self.next_timestamp = Some(timestamp.wrapping_add(ticks.unwrap_or(0)));
            self.recording.packets += u64::from(ticks.is_some());
            self.recording.lost += lost + u64::from(ticks.is_none());
        }
        self.recording.duration = Duration::from_secs_f64(self.ticks as f64 / rate);
        Ok(())
    }

    fn finish(mut self, now: Instant) -> Result<Recording, Error> {
        let finished = self.write(true, now).and_then(|()| self.sink.finish());
        finished.map_err(|error| Error::file(&self.recording.path, error))?;
        Ok(self.recording)
    }
}
