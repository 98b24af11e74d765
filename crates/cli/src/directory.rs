//! `talkburst user`, `group` and `directory`.

use std::path::PathBuf;

use anyhow::{anyhow, bail};
use talkburst_api::v1::{self, EditDirectoryRequest as Edit, edit_directory_request::GroupEdit};
use talkburst_api::{DirectoryFile, Word};
use talkburst_client::{Client, Error};

use crate::describe::or_dash;
use crate::output::{Output, table};
use crate::settings::{self, SettingsOptions, word};

#[derive(clap::Subcommand)]
pub(crate) enum UserCommand {
    /// Add a user, or change the given fields
    Set {
        /// The PoC Address, such as sip:ann@example.com
        uri: String,
        #[command(flatten)]
        profile: Profile,
        /// Its own profile, by which the Participating Function sheds it [default: each session's]
        #[arg(long, value_name = "PROFILE", value_parser = word::<v1::QoeProfile>())]
        qoe: Option<v1::QoeProfile>,
        /// Have the PoC Box take the calls that it misses
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        poc_box: Option<bool>,
    },
    /// List every user
    List,
    /// Remove a user's entry. Its memberships stay
    Delete { uri: String },
}

#[derive(clap::Args)]
pub(crate) struct Profile {
    /// The name that listeners see
    #[arg(long, value_name = "NAME")]
    nick: Option<String>,
    /// The highest priority that it may use
    #[arg(long, value_name = "PRIORITY", value_parser = word::<v1::Priority>())]
    max_priority: Option<v1::Priority>,
}

#[derive(clap::Subcommand)]
pub(crate) enum GroupCommand {
    /// Add a group, or change the given rules
    #[command(visible_alias = "create")]
    Set {
        name: String,
        /// Let others than its members join
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        open: Option<bool>,
        #[command(flatten)]
        settings: Box<SettingsOptions>,
    },
    /// Add members, or change the given fields
    Add {
        name: String,
        #[arg(required = true, value_name = "URI")]
        users: Vec<String>,
        #[command(flatten)]
        profile: Profile,
        /// A role that they may hold; may be repeated
        #[arg(long = "role", value_name = "ROLE", value_parser = word::<v1::Role>())]
        roles: Vec<v1::Role>,
        /// Take their roles away
        #[arg(long, conflicts_with = "roles")]
        no_roles: bool,
        /// The member's bit in bit-map addressing
        #[arg(long, value_name = "N")]
        code: Option<u32>,
    },
    /// Remove members, also from the group's session
    Remove {
        name: String,
        #[arg(required = true, value_name = "URI")]
        users: Vec<String>,
    },
    /// List every group
    List,
    /// Show a group's rules and members
    Show { name: String },
    /// Delete a group, and release its session
    Delete { name: String },
}

#[derive(clap::Subcommand)]
pub(crate) enum DirectoryCommand {
    /// Put the users and groups of a TOML file in the directory: all of them, or none
    Load {
        /// The file, or - for standard input
        file: PathBuf,
        /// Also delete those that the file lacks
        #[arg(long)]
        prune: bool,
    },
}

async fn edit(client: &Client, edit: Edit, output: Output) -> anyhow::Result<()> {
    let reply = client.call(edit, |api, m| async move { api.directory().edit_directory(m).await }).await?;
    let count = |count: u32, what: &str| format!("{count} {what}{}", if count == 1 { "" } else { "s" });
    output.message(&reply, || match (reply.users_changed, reply.groups_changed) {
        (0, 0) => "nothing changed".to_owned(),
        (users, 0) => format!("{} changed", count(users, "user")),
        (0, groups) => format!("{} changed", count(groups, "group")),
        (users, groups) => format!("{} and {} changed", count(users, "user"), count(groups, "group")),
    })
}

fn unless_absent<T>(found: Result<T, Error>) -> Result<Option<T>, Error> {
    found
        .map(Some)
        .or_else(|error| if error.code() == Some(tonic::Code::NotFound) { Ok(None) } else { Err(error) })
}

pub(crate) async fn get_group(client: &Client, name: &str) -> Result<Option<v1::Group>, Error> {
    let request = v1::GetGroupRequest { name: name.to_owned() };
    unless_absent(client.call(request, |api, m| async move { api.directory().get_group(m).await }).await)
}

pub(crate) async fn user(client: &Client, command: UserCommand, output: Output) -> anyhow::Result<()> {
    match command {
        UserCommand::Set { uri, profile, qoe, poc_box } => {
            let request = v1::GetUserRequest { user: uri.clone() };
            let found = client.call(request, |api, m| async move { api.directory().get_user(m).await }).await;
            let old = unless_absent(found)?.unwrap_or_default();
            let max_priority = profile.max_priority.map_or(old.max_priority, Into::into);
            let (qoe, poc_box) = (qoe.map_or(old.qoe, Into::into), poc_box.unwrap_or(old.poc_box));
            let user = v1::User {
                user: uri,
                nick_name: profile.nick.unwrap_or(old.nick_name),
                max_priority,
                qoe,
                poc_box,
            };
            edit(client, Edit { put_users: vec![user], ..Edit::default() }, output).await
        }
        UserCommand::Delete { uri } => {
            edit(client, Edit { delete_users: vec![uri], ..Edit::default() }, output).await
        }
        UserCommand::List => {
            let users = crate::all_pages(async |page_token| {
                let request = v1::ListUsersRequest { page_size: 1000, page_token };
                let page =
                    client.call(request, |api, m| async move { api.directory().list_users(m).await }).await?;
                Ok((page.users, page.next_page_token))
            });
            let all = v1::ListUsersResponse { users: users.await?, next_page_token: String::new() };
            let row = |user: &v1::User| {
                [
                    user.user.as_str(),
                    &user.nick_name,
                    user.max_priority().word(),
                    user.qoe().word(),
                    if user.poc_box { "yes" } else { "no" },
                ]
                .map(or_dash)
            };
            output.message(&all, || {
                table(["USER", "NICK", "MAX PRIORITY", "QOE", "POC BOX"], all.users.iter().map(row))
            })
        }
    }
}

pub(crate) async fn group(client: &Client, command: GroupCommand, output: Output) -> anyhow::Result<()> {
    let part = |edit: GroupEdit| Edit { edit_groups: vec![edit], ..Edit::default() };
    let change = match command {
        GroupCommand::Set { name, open, settings } => match get_group(client, &name).await? {
            Some(old) => part(GroupEdit {
                name,
                settings: Some(settings.over(old.settings.unwrap_or_default())),
                open,
                ..GroupEdit::default()
            }),
            None => {
                let settings = Some(settings.over(v1::SessionSettings::default()));
                Edit {
                    put_groups: vec![v1::Group {
                        name,
                        settings,
                        open: open == Some(true),
                        ..Default::default()
                    }],
                    ..Edit::default()
                }
            }
        },
        GroupCommand::Add { name, users, profile, roles, no_roles, code } => {
            let present = get_group(client, &name).await?.unwrap_or_default().members;
            let member = |user: String| {
                let old = present.iter().find(|member| member.user == user).cloned().unwrap_or_default();
                v1::Member {
                    user,
                    nick_name: profile.nick.clone().unwrap_or(old.nick_name),
                    max_priority: profile.max_priority.map_or(old.max_priority, Into::into),
                    roles: if roles.is_empty() && !no_roles {
                        old.roles
                    } else {
                        roles.iter().map(|&role| role.into()).collect()
                    },
                    code: code.or(old.code),
                }
            };
            part(GroupEdit {
                name,
                put_members: users.into_iter().map(member).collect(),
                ..GroupEdit::default()
            })
        }
        GroupCommand::Remove { name, users } => {
            part(GroupEdit { name, delete_members: users, ..GroupEdit::default() })
        }
        GroupCommand::Delete { name } => Edit { delete_groups: vec![name], ..Edit::default() },
        GroupCommand::List => return list_groups(client, output).await,
        GroupCommand::Show { name } => {
            let Some(group) = get_group(client, &name).await? else { bail!("there is no group {name:?}") };
            return output.message(&group, || describe(&group));
        }
    };
    edit(client, change, output).await
}

pub(crate) async fn load(
    client: &Client,
    DirectoryCommand::Load { file, prune }: DirectoryCommand,
    output: Output,
) -> anyhow::Result<()> {
    let content: DirectoryFile = talkburst_service::config::read_toml(&file)?;
    let change = Edit { prune, ..content.into() };
    if change.put_users.is_empty() && change.put_groups.is_empty() {
        bail!("{}: it has no [[user]] and no [[group]]", file.display());
    }
    edit(client, change, output).await.map_err(|error| anyhow!("{}: {error}", file.display()))
}

async fn list_groups(client: &Client, output: Output) -> anyhow::Result<()> {
    let groups = crate::all_pages(async |page_token| {
        let request = v1::ListGroupsRequest { page_size: 1000, page_token };
        let page = client.call(request, |api, m| async move { api.directory().list_groups(m).await }).await?;
        Ok((page.groups, page.next_page_token))
    });
    let all = v1::ListGroupsResponse { groups: groups.await?, next_page_token: String::new() };
    let row = |group: &v1::Group| {
        let settings = group.settings.clone().unwrap_or_default();
        let words = [settings.r#type().word(), settings.qoe().word(), if group.open { "yes" } else { "no" }];
        let [kind, qoe, open] = words.map(str::to_owned);
        [group.name.clone(), kind, qoe, open, group.member_count.to_string()]
    };
    output.message(&all, || table(["NAME", "TYPE", "QOE", "OPEN", "MEMBERS"], all.groups.iter().map(row)))
}

fn describe(group: &v1::Group) -> String {
    let settings = group.settings.clone().unwrap_or_default();
    let row = |member: &v1::Member| {
        [
            member.user.clone(),
            or_dash(&member.nick_name),
            member.max_priority().word().to_owned(),
            or_dash(&member.roles().map(Word::word).collect::<Vec<_>>().join(",")),
            member.code.map_or("-".to_owned(), |code| code.to_string()),
        ]
    };
    let members = match group.members.len() {
        0 => "No members.".to_owned(),
        _ => table(["MEMBER", "NICK", "MAX PRIORITY", "ROLES", "CODE"], group.members.iter().map(row)),
    };
    let (kind, open) = (settings.r#type().word(), if group.open { ", open to all" } else { "" });
    format!(
        "Group     {} ({kind}{open})\nRules     {}\n\n{members}",
        group.name,
        or_dash(&settings::as_flags(&settings))
    )
}
