# Envoy signs the browser in with an OpenID provider; iamgate then judges the ID token.
# `run` starts a copy of it. For real use, serve the listener and reach the provider over TLS,
# and take the edge settings from ../envoy/envoy.yaml. docs/sign-in.md has the rest.

admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

static_resources:
  secrets:
    - name: client-secret
      generic_secret:
        secret: {environment_variable: CLIENT_SECRET}
    # Signs and encrypts the session cookies. Give every Envoy replica the same one.
    - name: cookie-secret
      generic_secret:
        secret: {environment_variable: COOKIE_SECRET}

  listeners:
    - name: web
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: web
                use_remote_address: true
                upgrade_configs: [{upgrade_type: websocket}]
                common_http_protocol_options: {max_stream_duration: 3600s}
                route_config:
                  virtual_hosts:
                    - name: wiki
                      domains: ["localhost:10000"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: wiki}
                http_filters:
                  # First, because it decrypts the cookie that iamgate reads.
                  - name: envoy.filters.http.oauth2
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.oauth2.v3.OAuth2
                      config:
                        authorization_endpoint: http://127.0.0.1:9400/auth
                        token_endpoint: {cluster: provider, uri: "http://127.0.0.1:9400/token", timeout: 10s}
                        end_session_endpoint: http://127.0.0.1:9400/session/end
                        auth_scopes: [openid, email, groups]
                        auth_type: BASIC_AUTH
                        credentials:
                          client_id: wiki
                          token_secret: {name: client-secret}
                          hmac_secret: {name: cookie-secret}
                          cookie_names: {id_token: id_token}
                        redirect_uri: http://localhost:10000/oauth2/callback
                        redirect_path_matcher: {path: {exact: /oauth2/callback}}
                        signout_path: {path: {exact: /signout}}
                        # A program brings its own token and cannot follow a sign-in. iamgate checks it.
                        pass_through_matcher:
                          - {name: authorization, string_match: {prefix: "Bearer ", ignore_case: true}}
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      grpc_service:
                        envoy_grpc: {cluster_name: iamgate}
                        timeout: 2s
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: iamgate
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: iamgate
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9191}}}
    - name: provider
      load_assignment:
        cluster_name: provider
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9400}}}
    - name: wiki
      load_assignment:
        cluster_name: wiki
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 18080}}}
