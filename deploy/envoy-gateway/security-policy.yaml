apiVersion: gateway.envoyproxy.io/v1alpha1
kind: SecurityPolicy
metadata:
  name: iamgate
  namespace: edge # the Gateway's
spec:
  # A route with a SecurityPolicy of its own loses this one, and must repeat `extAuth`.
  targetRefs:
    - group: gateway.networking.k8s.io
      kind: Gateway
      name: edge
  # No `headersToExtAuth`: iamgate can remove only the forged headers that it is shown.
  extAuth:
    failOpen: false
    grpc:
      backendRefs:
        - name: iamgate
          namespace: iamgate
          port: 9191
---
apiVersion: gateway.networking.k8s.io/v1beta1
kind: ReferenceGrant
metadata:
  name: security-policies
  namespace: iamgate
spec:
  from:
    - group: gateway.envoyproxy.io
      kind: SecurityPolicy
      namespace: edge
  to:
    - group: ""
      kind: Service
      name: iamgate
