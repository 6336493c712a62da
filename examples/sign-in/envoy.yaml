# Two apps behind two replicas of iamgate, which signs browsers in. Envoy needs only ext_authz.
# `run` starts a copy of it. For real use, take the edge settings from ../envoy/envoy.yaml.

admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}

static_resources:
  listeners:
    - name: web
      address:
        socket_address: {address: 127.0.0.1, port_value: 10000}
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates:
                  - certificate_chain: {environment_variable: TLS_CERTIFICATE}
                    private_key: {environment_variable: TLS_KEY}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: web
                use_remote_address: true
                upgrade_configs: [{upgrade_type: websocket}]
                common_http_protocol_options: {max_stream_duration: 3600s}
                route_config:
                  # Each host's routes must cover /_iamgate/, or Envoy does not ask iamgate there.
                  virtual_hosts:
                    - name: wiki
                      domains: ["wiki.localhost:10000"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: apps}
                    - name: tasks
                      domains: ["tasks.localhost:10000"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: apps}
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      grpc_service:
                        envoy_grpc: {cluster_name: iamgate}
                        timeout: 5s # The check of a callback waits for the provider.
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
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9291}}}
    - name: apps
      load_assignment:
        cluster_name: apps
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 18080}}}
