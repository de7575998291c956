<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <xsl:template match="/">
    <soap:Envelope>
      <soap:Body>
        <soap:Fault xmlns="urn:detail" soap:actor="router">
          <faultcode xmlns="">soap:Client</faultcode>
          <xsl:element name="reason"><xsl:attribute name="xml:lang">en</xsl:attribute>too wide</xsl:element>
          <xsl:element name="plain" namespace=""/>
        </soap:Fault>
      </soap:Body>
    </soap:Envelope>
  </xsl:template>
</xsl:stylesheet>
