# Add the providers you deploy to the mesh's own list: `meshConfig` in istiod's
# Helm values, or `spec.meshConfig` for istioctl. This is no Kubernetes object.
extensionProviders:
  - name: iamgate-gateway
    envoyExtAuthzGrpc:
      service: iamgate.iamgate.svc.cluster.local
      port: 9191
      # Istio would wait 600 s.
      timeout: 2s
      failOpen: false
      # An outage should not look like a refusal.
      statusOnError: "503"
  - name: iamgate-sidecar
    envoyExtAuthzGrpc:
      service: iamgate.iamgate-sidecar.svc.cluster.local
      port: 9191
      timeout: 2s
      failOpen: false
      statusOnError: "503"
