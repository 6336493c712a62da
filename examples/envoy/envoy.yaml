# Envoy in front of web apps and TCP services, asking iamgate about each request and connection.
# `run` starts a copy of it. To use it for real, change the addresses and add TLS to the
# listeners; docs/envoy.md says why each setting is here. It needs Envoy 1.37 or later.

admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

overload_manager:
  resource_monitors:
    - name: envoy.resource_monitors.global_downstream_max_connections
      typed_config:
        "@type": type.googleapis.com/envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig
        max_active_downstream_connections: 50000

static_resources:
  listeners:
    # Web: each request is judged by its caller, host and path.
    - name: web
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: web
                # This Envoy is the edge, so a client's own x-forwarded-for counts for nothing.
                use_remote_address: true
                # With ignore_port_in_host_matching below, this routes by the host that iamgate judges.
                strip_trailing_host_dot: true
                # iamgate judges every reading of a path without these. They make the route, and
                # so a route's own permission, follow the path that the app will see.
                normalize_path: true
                merge_slashes: true
                # Some apps need %2F in a path. The host whose routes set permissions refuses it below.
                path_with_escaped_slashes_action: KEEP_UNCHANGED
                # Without this, Envoy answers an allowed WebSocket with an empty 403.
                upgrade_configs: [{upgrade_type: websocket}]
                # This listener does not watch its WebSockets, so limit their life, and any download's.
                common_http_protocol_options: {max_stream_duration: 3600s}
                request_headers_timeout: 10s
                always_set_request_id_in_response: true
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        json_format:
                          requestId: "%REQ(X-REQUEST-ID)%"
                          host: "%REQ(:AUTHORITY)%"
                          status: "%RESPONSE_CODE%"
                          principal: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:principal)%"
                          reason: "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:reason)%"
                route_config:
                  ignore_port_in_host_matching: true
                  # No "*" host: a client could reach its app under another app's name and policy.
                  virtual_hosts:
                    - name: shop
                      domains: [shop.example.com]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: apps}
                    - name: customers
                      domains: [customers.example.com]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: apps}
                    - name: api
                      domains: [api.example.com]
                      routes:
                        # An app may read an escaped slash as a slash, past the route with the permission.
                        - match: {safe_regex: {regex: ".*%(2[fF]|5[cC]).*"}}
                          direct_response:
                            status: 400
                            body: {inline_string: "This API takes no %2F or %5C in a path.\n"}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true # Nothing goes upstream from here.
                        # One operation of an API, with a permission and an attribute of its own.
                        - match:
                            path: /refunds
                            headers: [{name: ":method", string_match: {exact: POST}}]
                          route: {cluster: apps}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings:
                                context_extensions: {permission: shop.refunds.create}
                            envoy.filters.http.lua:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.LuaPerRoute
                              source_code:
                                inline_string: |
                                  function envoy_on_request(request)
                                    -- The whole query must match, so that a second amount cannot hide in it.
                                    local euros = request:headers():get(":path"):match("^/refunds%?euros=(%d+)$")
                                    if euros then
                                      local attributes = {["example.com/refundEuros"] = euros}
                                      request:streamInfo():dynamicMetadata():set("iamgate", "api", attributes)
                                    end
                                  end
                http_filters:
                  - name: envoy.filters.http.lua
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                  - name: envoy.filters.http.ext_authz
                    typed_config: &ask_iamgate
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      grpc_service: &iamgate
                        envoy_grpc: {cluster_name: iamgate}
                        timeout: 2s
                        # A check changes nothing, so one that met a dying replica can be repeated.
                        retry_policy:
                          retry_on: "5xx,reset,connect-failure,unavailable"
                          num_retries: 2
                          retry_host_predicate:
                            - name: envoy.retry_host_predicates.previous_hosts
                              typed_config:
                                "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                          host_selection_retry_max_attempts: 3
                      # Without iamgate nobody gets in, and the status says that it is an outage.
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      metadata_context_namespaces: [iamgate]
                  - &router
                    name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

    # TCP: each connection is judged once, by its source and the address and port that it reached.
    # With mutual TLS on this listener, the client's SPIFFE id would be the caller.
    - name: tcp
      address:
        socket_address: {address: 127.0.0.1, port_value: 10001}
      additional_addresses:
        - address:
            socket_address: {address: 127.0.0.1, port_value: 10002}
      filter_chains:
        - filter_chain_match: {destination_port: 10001}
          filters:
            - &judge_connection
              name: envoy.filters.network.ext_authz
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.ext_authz.v3.ExtAuthz
                stat_prefix: tcp
                grpc_service: *iamgate
                failure_mode_allow: false
            - name: envoy.filters.network.tcp_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
                stat_prefix: reports
                cluster: reports
                # Envoy asks iamgate at the client's first bytes. Without these two settings, a
                # client that stays silent is never judged and reads the server's greeting.
                upstream_connect_mode: ON_DOWNSTREAM_DATA
                max_early_data_bytes: 8192
                # An open connection outlives the access that opened it, so limit its life.
                max_downstream_connection_duration: 3600s
        - filter_chain_match: {destination_port: 10002}
          filters:
            - *judge_connection
            - name: envoy.filters.network.tcp_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
                stat_prefix: orders
                cluster: orders
                upstream_connect_mode: ON_DOWNSTREAM_DATA
                max_early_data_bytes: 8192
                max_downstream_connection_duration: 3600s

    # CONNECT: a tunnel for people, who send a token in Proxy-Authorization. It is judged before
    # it opens, so it also suits servers that speak first.
    - name: connect
      address:
        socket_address: {address: 127.0.0.1, port_value: 10003}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: connect
                use_remote_address: true
                request_headers_timeout: 10s
                route_config:
                  # iamgate judges the name and port that the client asks for, so route by both.
                  virtual_hosts:
                    - name: orders
                      domains: ["orders.internal:5432"]
                      routes:
                        - match: {connect_matcher: {}}
                          route:
                            cluster: orders
                            upgrade_configs: [{upgrade_type: CONNECT, connect_config: {}}]
                    - name: ssh
                      domains: ["prod.internal:22"]
                      routes:
                        - match: {connect_matcher: {}}
                          route:
                            cluster: ssh
                            upgrade_configs: [{upgrade_type: CONNECT, connect_config: {}}]
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config: *ask_iamgate
                  # An idle side stream, which iamgate ends to close the tunnel when its access ends.
                  # Waiting for trailers keeps it open, and none of the tunnel's bytes go there.
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service: {envoy_grpc: {cluster_name: iamgate-watch}}
                      failure_mode_allow: false
                      message_timeout: 5s
                      processing_mode:
                        request_header_mode: SEND
                        response_header_mode: SKIP
                        request_trailer_mode: SEND
                        response_trailer_mode: SEND
                      forward_rules: {allowed_headers: {patterns: [{exact: x-request-id}]}}
                      metadata_options:
                        forwarding_namespaces: {untyped: [envoy.filters.http.ext_authz]}
                  - *router

  clusters:
    - name: iamgate
      connect_timeout: 1s
      typed_extension_protocol_options: &http2
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      # A stopping replica fails this check and answers for five seconds more, by which time
      # Envoy has moved on.
      health_checks: &health_checks
        - grpc_health_check: {}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 2s
          healthy_threshold: 1
          unhealthy_threshold: 2
      # When a replica dies, all its checks are repeated at once. Envoy's default allows three.
      circuit_breakers:
        thresholds: [{max_retries: 1024}]
      load_assignment:
        cluster_name: iamgate
        endpoints: &replicas
          - lb_endpoints: # one for each replica
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9191}}}
    # The same replicas, apart, so that open tunnels never use up the checks' circuit breakers.
    - name: iamgate-watch
      connect_timeout: 1s
      typed_extension_protocol_options: *http2
      health_checks: *health_checks
      circuit_breakers:
        thresholds: [{max_requests: 50000, max_pending_requests: 50000}]
      load_assignment: {cluster_name: iamgate-watch, endpoints: *replicas}
    - name: apps
      load_assignment:
        cluster_name: apps
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 18080}}}
    - name: reports
      load_assignment:
        cluster_name: reports
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 18081}}}
    - name: orders
      load_assignment:
        cluster_name: orders
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 18082}}}
    - name: ssh
      load_assignment:
        cluster_name: ssh
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 18083}}}
