apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: iamgate
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: iamgate
  policyTypes: [Ingress, Egress]
  ingress:
    # iamgate believes what a check says of the peer and its address, so only proxies may ask.
    - from:
        - namespaceSelector:
            matchLabels:
              iamgate/checks: allowed
      ports:
        - port: 9191
    - from:
        - namespaceSelector:
            matchLabels:
              iamgate/admin: allowed
      ports:
        - port: 9192
    - from:
        - namespaceSelector:
            matchLabels:
              iamgate/api: allowed
      ports:
        - port: 9193
  egress:
    # DNS, HTTPS for issuers, and the Kubernetes API server, which listens on 443 or 6443.
    - ports:
        - port: 53
          protocol: UDP
        - port: 53
        - port: 443
        - port: 6443
