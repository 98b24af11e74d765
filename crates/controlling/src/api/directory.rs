//! The `Directory` service.

use talkburst_api::v1::{self, directory_server::Directory};
use tonic::{Request, Response, Status};

use super::{Api, Reply, page};
use crate::directory::no_such_group;

#[tonic::async_trait]
impl Directory for Api {
    async fn edit_directory(
        &self,
        request: Request<v1::EditDirectoryRequest>,
    ) -> Reply<v1::EditDirectoryResponse> {
        self.change(request, |registry, request| async move { registry.edit_directory(request).await }).await
    }

    async fn get_user(&self, request: Request<v1::GetUserRequest>) -> Reply<v1::User> {
        let address = &request.get_ref().user;
        talkburst_api::check::user(address)?;
        let user = self.0.shared.directory.user(address);
        let user = user.ok_or_else(|| Status::not_found(format!("the directory has no user {address}")))?;
        Ok(Response::new(v1::User::from_entry(address, &user)))
    }

    async fn list_users(&self, request: Request<v1::ListUsersRequest>) -> Reply<v1::ListUsersResponse> {
        let v1::ListUsersRequest { page_size, page_token } = request.into_inner();
        let (users, next_page_token) = page(
            page_size,
            |count| self.0.shared.directory.users_after(&page_token, count),
            |user| &user.user,
        );
        Ok(Response::new(v1::ListUsersResponse { users, next_page_token }))
    }

    async fn get_group(&self, request: Request<v1::GetGroupRequest>) -> Reply<v1::Group> {
        let name = &request.get_ref().name;
        talkburst_api::check::name(name)?;
        let group = self.0.shared.directory.group(name).ok_or_else(|| no_such_group(name))?;
        if let Some(user) = talkburst_service::grpc::confinement(&request) {
            self.0.shared.directory.rights(name, &user)?;
        }
        Ok(Response::new(v1::Group::from_entry(name, &group, true)))
    }

    async fn list_groups(&self, request: Request<v1::ListGroupsRequest>) -> Reply<v1::ListGroupsResponse> {
        let user = talkburst_service::grpc::confinement(&request);
        let v1::ListGroupsRequest { page_size, page_token } = request.into_inner();
        let (groups, next_page_token) = page(
            page_size,
            |count| self.0.shared.directory.groups_after(&page_token, count, user.as_deref()),
            |group| &group.name,
        );
        Ok(Response::new(v1::ListGroupsResponse { groups, next_page_token }))
    }
}
