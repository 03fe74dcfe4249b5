# The coordinator, with its run store on a volume of its own.
# It needs the secret thinwire-coordinator-tls: see docs/sites/containers.md.
apiVersion: v1
kind: Service
metadata:
  name: thinwire-coordinator
spec:
  selector:
    app.kubernetes.io/name: thinwire
    app.kubernetes.io/component: coordinator
  ports:
    - {name: grpc, port: 7100, targetPort: grpc}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: thinwire-coordinator
spec:
  serviceName: thinwire-coordinator
  replicas: 1  # the run store has one writer
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: thinwire
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: coordinator
          image: thinwire:latest  # your registry's copy
          imagePullPolicy: IfNotPresent
          args:
            - coordinator
            - --server=thinwire-server.site1:7101  # one line for each site.yaml
            - --site=site2  # and one for each dialling-site.yaml
            - --state=/state
            - --listen=0.0.0.0:7100
            - --tls=/tls
            - --metrics=0.0.0.0:9100
            - --log-format=json
          ports:
            - {name: grpc, containerPort: 7100}
            - {name: metrics, containerPort: 9100}
          # Kubernetes' gRPC probes cannot present a certificate, so these use plain HTTP.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tls
          secret: {secretName: thinwire-coordinator-tls, defaultMode: 288}  # 0440
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
