<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/" exclude-result-prefixes="soap">
  <xsl:template match="/">
    <q:out xmlns:q="urn:one" q:kept="1">
      <xsl:attribute name="q:same">2</xsl:attribute>
      <xsl:attribute name="r:new" namespace="urn:two">3</xsl:attribute>
      <xsl:attribute name="bare" namespace="urn:three">4</xsl:attribute>
      <xsl:attribute name="q:clash" namespace="urn:four">5</xsl:attribute>
      <xsl:copy-of select="//@soap:mustUnderstand"/>
    </q:out>
  </xsl:template>
</xsl:stylesheet>
