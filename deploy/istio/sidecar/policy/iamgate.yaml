# A sidecar accepts any Host, so its own mTLS identity selects the resource.
version: 1
selectBy: workload
identity:
  issuers:
    - issuer: https://login.example.com
      audiences: [hr-portal]
      emailDomains: [example.com]
  trustDomains: [cluster.local]
  # A request that the gateway relays must not act as the gateway. This is istioctl's account:
  # Helm names it after the release, and the Gateway API NAME-CLASS. List each of your gateways.
  gateways: [spiffe://cluster.local/ns/istio-system/sa/istio-ingressgateway-service-account]
resources:
  - name: projects/hr
  - name: projects/hr/iap_web/compute/services/portal
    workloads: [spiffe://cluster.local/ns/hr/sa/portal]
    allowPolicy:
      version: 3
      bindings:
        - role: roles/iap.httpsResourceAccessor
          members: ["group:hr@example.com"]
        - role: roles/iap.httpsResourceAccessor
          members: ["domain:example.com"]
          condition:
            title: Staff read the handbook
            expression: request.path.startsWith('/handbook/')
        - role: roles/iap.httpsResourceAccessor
          members: ["principal://cluster.local/ns/payroll/sa/exporter"]
          condition:
            title: Payroll reads the API
            expression: request.method == 'GET' && request.path.startsWith('/api/')
  - name: projects/hr/iap_tunnel/zones/cluster/instances/postgres
    workloads: [spiffe://cluster.local/ns/hr/sa/postgres]
    allowPolicy:
      version: 3
      bindings:
        - role: roles/iap.tunnelResourceAccessor
          members: ["principal://cluster.local/ns/hr/sa/portal"]
          condition:
            title: The portal reaches its database
            expression: destination.port == 5432
