# The policy as a mounted ConfigMap, and no rights in Kubernetes. The API cannot write.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: iamgate
resources:
  - ../base
patches:
  - target: {kind: Deployment, name: iamgate}
    patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: iamgate
      spec:
        template:
          spec:
            automountServiceAccountToken: false
            containers:
              - name: iamgate
                env:
                  - {name: IAMGATE_POLICY, value: /etc/iamgate}
                volumeMounts:
                  # The whole directory: a subPath mount never sees an edit.
                  - {name: policy, mountPath: /etc/iamgate, readOnly: true}
            volumes:
              - name: policy
                configMap: {name: iamgate-policy}
  - target: {group: rbac.authorization.k8s.io, name: iamgate}
    patch: |-
      $patch: delete
      apiVersion: rbac.authorization.k8s.io/v1
      kind: Role
      metadata:
        name: iamgate
