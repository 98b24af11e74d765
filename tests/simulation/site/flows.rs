//! The flows of Appendix C with the Participating Function in the path, and its timers.

use talkburst_machines::client::{CallNews, Notification};
use talkburst_machines::controlling::{Invited, Join, SessionKind, Settings};
use talkburst_machines::participating::address::Identity;
use talkburst_wire::mbcp::{AckReason, Setup};

use super::Site;
use super::handset::Handset;
use crate::world::{losing, timers};

fn call() -> Site {
    Site::new(1, &Settings { kind: SessionKind::Prearranged, ..timers("") })
}

/// Ann is behind the Participating Function, and Bob is not.
fn chat(settings: &str, parameters: &str) -> Site {
    let mut site = Site::new(1, &timers(settings));
    site.join("ann", 0, parameters, Join::default())
        .expect("C>P Idle, P>ann Idle")
        .join_directly("bob", 0, "");
    site
}

fn press(handset: &mut Handset, now: talkburst_machines::Time) {
    handset.press(0, now);
}

pub fn set_up(session: usize) -> impl FnOnce(&mut Handset, talkburst_machines::Time) {
    let setup = Setup { uri: Some(Identity::group(&session.to_string()).uri()), ..Setup::default() };
    |handset, now| _ = handset.machine().set_up(setup, now)
}

#[test]
fn c_1_1_1_and_c_1_2_through_the_participating_function() {
    let mut site = call();
    site.join("ann", 0, "", Join { invited: Invited::Manual, ..Join::default() }).expect("");
    site.network = losing("P>ann Granted", 1);
    site.join_directly("bob", 0, "").expect("C>P Granted, P>ann Granted (lost)");
    site.run(500).expect("ann>P Request, P>C Request, C>P Granted, P>ann Granted");
    site.act("ann", Handset::say).expect("ann>P RTP, P>C RTP, C>P RTP");
    assert_eq!(site.handset("bob").heard, [0]);
}

#[test]
fn c_1_1_2_request_at_establishment_over_a_pre_established_session() {
    let mut site = call();
    site.pre_establish("ann", "").expect("ann>P Keep-alive");
    site.refer("ann", 0).expect("C>P Granted, P>ann Connect, P>ann Granted, ann>P Acknowledgement");
    site.act("ann", Handset::say).expect("ann>P RTP, P>C RTP");
}

#[test]
fn c_1_1_5_establishment_fails_over_a_pre_established_session() {
    let mut site = call();
    site.pre_establish("ann", "").skip().refer("ann", 7).expect("P>ann Disconnect, ann>P Acknowledgement");
    assert_eq!(site.handset("ann").calls, [CallNews::Disconnected(Some("refused".into()))]);
    site.run(9000).expect("");
}

#[test]
fn c_1_3_2_an_invited_user_over_a_pre_established_session_and_c_8_its_release() {
    let mut site = call();
    site.pre_establish("bob", "").join_directly("ann", 0, "").skip();
    site.invite("bob", 0).expect("P>bob Connect, bob>P Acknowledgement, C>P Taken ann, P>bob Taken ann");
    site.act("ann", Handset::say).expect("C>P RTP, P>bob RTP");
    site.bye("bob").expect("P>bob Disconnect, bob>P Acknowledgement");
    assert!(
        site.handset("bob").machine().is_free() && site.home.lines[0].standing.as_ref().unwrap().is_free()
    );
}

#[test]
fn c_2_to_c_5_through_the_participating_function() {
    let mut site = chat("t2=1s", "");
    site.act("bob", press).expect("C>P Taken bob, P>ann Taken bob");
    site.act("ann", press).expect("ann>P Request, P>C Request, C>P Deny 1, P>ann Deny 1");
    site.act("bob", Handset::let_go).expect("C>P Idle, P>ann Idle");
    site.act("ann", press).expect("ann>P Request, P>C Request, C>P Granted, P>ann Granted");
    site.act("ann", Handset::say).skip().run(1000).expect("C>P Revoke 2, P>ann Revoke 2");
    site.act("ann", Handset::let_go).expect("ann>P Release, P>C Release, C>P Idle, P>ann Idle");
}

#[test]
fn c_1_1_3_and_c_7_2_joining_during_a_burst_and_identifying_its_talker() {
    let mut site = chat("", "");
    site.act("bob", press).skip();
    site.join("cy", 0, "", Join::default()).expect("C>P Taken bob, P>cy Taken bob");
    site.act("bob", Handset::say).expect("C>P RTP, P>ann RTP, P>cy RTP");
    let told = &site.handset("cy").notifications;
    assert!(matches!(&told[..], [Notification::Taken(talker)] if talker.address == "sip:bob@example.com"));
}

#[test]
fn c_6_quality_feedback_through_the_participating_function() {
    let mut site = chat("", "");
    site.act("bob", press).act("bob", Handset::say).skip();
    let before = site.trace.len();
    site.act("bob", Handset::let_go).run(1000);
    let reports =
        site.trace[before..].iter().map(|entry| entry.1.as_str()).filter(|line| line.ends_with('R'));
    assert_eq!(
        reports.collect::<Vec<_>>(),
        ["bob>C SR", "C>bob RR", "C>P SR", "P>ann SR", "ann>P RR", "P>C RR"]
    );
}

#[test]
fn a_request_or_release_that_is_lost_on_either_side_is_repeated_end_to_end() {
    for (lost, request, release) in [
        ("ann>P", "ann>P Request (lost)", "ann>P Release (lost)"),
        ("P>C", "ann>P Request, P>C Request (lost)", "ann>P Release, P>C Release (lost)"),
    ] {
        let mut site = chat("", "");
        site.network = losing(lost, 1);
        site.act("ann", press)
            .expect(request)
            .run(500)
            .expect("ann>P Request, P>C Request, C>P Granted, P>ann Granted");
        site.network = losing(lost, 1);
        site.act("ann", Handset::let_go)
            .expect(release)
            .run(500)
            .expect("ann>P Release, P>C Release, C>P Idle, P>ann Idle");
    }
}

#[test]
fn t15_and_t16_repeat_for_five_seconds_and_then_free_the_session() {
    let mut site = chat("", "");
    site.pre_establish("cy", "").skip().network = losing("cy>P Ack", 20);
    let repeats =
        |message: &str, count| vec![format!("P>cy {message}, cy>P Acknowledgement (lost)"); count].join(", ");
    site.invite("cy", 0).run(499).expect(&repeats("Connect", 1)).run(4501).expect(&repeats("Connect", 9));
    assert!(site.home.lines[1].standing.as_ref().unwrap().is_free());

    site.hang_up("cy").network = losing("", 0);
    site.invite("cy", 0).run(5000).skip().network = losing("cy>P Ack", 20);
    site.bye("cy").run(9000).expect(&repeats("Disconnect", 10));
    assert!(site.home.lines[1].standing.as_ref().unwrap().is_free());
}

#[test]
fn setup_is_repeated_until_connect_and_given_up_after_five_seconds() {
    let mut site = chat("", "");
    site.pre_establish("cy", "fast_setup=1").skip().network = losing("cy>P Setup", 11);
    site.act("cy", set_up(0)).run(5000).expect(&["cy>P Setup (lost)"; 10].join(", "));
    assert_eq!(site.handset("cy").calls, [CallNews::TimedOut]);
    site.act("cy", set_up(0)).run(500);
    site.expect("cy>P Setup (lost), cy>P Setup, C>P Idle, P>cy Connect, P>cy Idle, cy>P Acknowledgement");
}

#[test]
fn a_call_that_crosses_the_users_own_is_told_busy_and_a_refusing_client_refuses() {
    let mut site = Site::new(2, &timers(""));
    site.pre_establish("ann", "fast_setup=1").skip().network = losing("ann>P Setup", 1);
    site.act("ann", set_up(1)).skip().invite("ann", 0);
    site.expect("P>ann Connect, ann>P Acknowledgement, P>ann Disconnect, ann>P Acknowledgement").run(500);
    assert_eq!((site.handset("ann").calls.len(), site.handset("ann").call()), (1, Some(1)));

    site.hang_up("ann")
        .act("ann", |handset, _| handset.machine().set_reply(AckReason::NOT_ACCEPTED))
        .invite("ann", 0);
    assert!(site.handset("ann").call().is_none() && site.servers[0].session.participants().is_empty());
}

/// Ann monitors three sessions, each with a talker of its own who has just been granted.
fn monitoring(parameters: [&str; 3]) -> Site {
    let mut site = Site::new(3, &timers("t14=3s"));
    for (session, talker) in ["a", "b", "c"].into_iter().enumerate() {
        site.join("ann", session, parameters[session], Join::default()).join_directly(talker, session, "");
    }
    site
}

fn start(site: &mut Site, session: usize) -> &mut Site {
    site.act(["a", "b", "c"][session], |handset, now| {
        handset.ptime = Some(100);
        handset.press(session, now);
    })
}

/// The sessions that Ann hears in the next so many milliseconds, each with its number of packets.
fn hears(site: &mut Site, milliseconds: u64) -> Vec<(usize, usize)> {
    let heard = std::mem::take(&mut site.run(milliseconds).handset("ann").heard);
    heard.chunk_by(|a, b| a == b).map(|run| (run[0], run.len())).collect()
}

#[test]
fn after_t14_the_session_that_started_first_is_selected_and_its_taken_repeated() {
    let mut site = monitoring([""; 3]);
    start(&mut site, 0).run(10);
    start(&mut site, 2).run(10);
    start(&mut site, 1).act("a", Handset::let_go);
    assert_eq!(hears(&mut site, 2999), [(0, 1)]);
    site.skip().run(91).expect("C>P RTP, C>P RTP, P>ann Taken c, P>ann RTP");
    assert_eq!(hears(&mut site, 1000), [(2, 11)]);
}

#[test]
fn a_session_where_the_user_has_just_talked_goes_before_one_that_started_first() {
    let mut site = monitoring(["poc_sess_priority=1", "", ""]);
    site.act("ann", |handset, now| handset.press(2, now))
        .act("ann", Handset::say)
        .act("ann", Handset::let_go);
    start(&mut site, 0).run(10);
    start(&mut site, 1).run(10);
    start(&mut site, 2).act("a", Handset::let_go);
    assert_eq!(hears(&mut site, 3900), [(0, 1), (2, 10)]);
}
